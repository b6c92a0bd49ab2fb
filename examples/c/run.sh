#!/bin/sh
# From a capture to a 16-bit canceller inside a C program: sh run.sh CAPTURE. It writes here.
set -e
sdrsic cancel "$1" --max-weights 24 -o fitted.npz
sdrsic export fitted.npz -o model.c --bits 16 --track --full-scale 1

cc -Wall -Werror -DSDRSIC_MAIN model.c -lm -o model
./model --check model.vectors.hex

sdrsic convert "$1" -o samples.ci16
cc -Wall -Werror -O2 -I. "$(dirname "$0")/firmware.c" model.c -lm -o firmware
./firmware samples-tx.ci16 samples-rx.ci16
