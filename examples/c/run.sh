#!/bin/sh
# From a capture to a 16-bit canceller inside a C program: sh run.sh CAPTURE [FOLDER].
# What it makes is kept in FOLDER, in place of an earlier run's. Without one, nothing is kept.
set -e
capture=${1:?usage: sh run.sh CAPTURE [FOLDER]}
out=${2:-$(mktemp -d)}
[ -n "$2" ] || trap 'rm -r "$out"' EXIT

sdrsic cancel "$capture" --max-weights 24 -o "$out/fitted.npz" --force
sdrsic export "$out/fitted.npz" -o "$out/model.c" --bits 16 --track --full-scale 1 --force

cc -Wall -Werror -DSDRSIC_MAIN "$out/model.c" -lm -o "$out/model"
"$out/model" --check "$out/model.vectors.hex"

sdrsic convert "$capture" -o "$out/samples.ci16" --force
cc -Wall -Werror -O2 -I"$out" "$(dirname "$0")/firmware.c" "$out/model.c" -lm -o "$out/firmware"
"$out/firmware" "$out/samples-tx.ci16" "$out/samples-rx.ci16"
