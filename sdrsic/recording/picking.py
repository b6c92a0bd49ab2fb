"""Picks the channels of TX, RX, noise and the wanted signal from one file or several."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from sdrsic.errors import InputError
from sdrsic.recording.names import Catalogue
from sdrsic.recording.signal import Signal


class Pick(NamedTuple):
    """One channel."""

    catalogue: Catalogue
    name: str
    signal: Signal

    @property
    def file(self) -> str:
        return self.catalogue.contents.name


Picks = dict[str, list[Pick]]  # By role.


def pick_all(
    files: Mapping[str, list[Catalogue]], variables: Mapping[str, Sequence[str]], notes: list[str]
) -> Picks:
    """`files` and `variables` are by role. `notes` gains whatever was assumed."""
    receiver = files["rx"][0]
    named = (Path(each.contents.name) for each in files["tx"] + files["rx"])
    if all(path.samefile(receiver.contents.name) for path in named):
        picks = pick_pair(receiver, variables["tx"], variables["rx"], notes)
    else:
        picks = {
            role: _pick_each(files[role], role, variables[role], notes) for role in ("tx", "rx")
        }
    if files["noise"] or variables["noise"]:
        holders = files["noise"] or files["rx"]
        picks["noise"] = _pick_each(holders, "noise", variables["noise"], notes)
        if len(picks["noise"]) not in (1, len(picks["rx"])):
            raise InputError(
                f"the noise has {len(picks['noise'])} channels and RX has {len(picks['rx'])}; "
                "give --noise or --noise-var once for each channel of RX."
            )
    return pick_extras(picks, notes)


def _pick_each(
    files: list[Catalogue], role: str, variables: Sequence[str], notes: list[str]
) -> list[Pick]:
    shares = zip(files, shared_out(len(files), role, variables), strict=True)
    return [pick for file, share in shares for pick in pick_role(file, role, share, notes)]


def shared_out(files: int, role: str, variables: Sequence[str]) -> list[Sequence[str]]:
    """For each file, its variables. One is sought in all; several lie in one, or one in each."""
    if files == 1 or len(variables) <= 1:
        return [variables] * files
    if len(variables) != files:
        raise InputError(
            f"there are {files} files of {role.upper()} and {len(variables)} --{role}-var; "
            "give one for all, or one for each."
        )
    return [[variable] for variable in variables]


def pick_role(
    file: Catalogue, role: str, variables: Sequence[str], notes: list[str], *, several: bool = True
) -> list[Pick]:
    """From a file that is given as `role`. Unless `several`, that must come to one channel."""
    flag = f"--{role}-var"
    names = variables or file.single(role, flag, notes, several=several)
    picks = [Pick(file, *found) for name in names for found in file.named(name, flag)]
    if len(picks) > 1 and not several:
        raise file.error(f"it has {len(picks)} channels; choose one with {flag} {picks[0].name}")
    return picks


def pick_pair(file: Catalogue, tx: Sequence[str], rx: Sequence[str], notes: list[str]) -> Picks:
    tx = [name for variable in tx for name, _ in file.named(variable, "--tx-var")]
    rx = [name for variable in rx for name, _ in file.named(variable, "--rx-var")]
    tx, rx = file.pair(tx, rx, notes)
    if both := [name for name in tx if name in rx]:
        raise file.error(f"TX and RX are both {both[0]!r}; check --tx-var and --rx-var")
    return {"tx": pick_role(file, "tx", tx, notes), "rx": pick_role(file, "rx", rx, notes)}


def pick_extras(picks: Picks, notes: list[str]) -> Picks:
    """`picks`, with the noise and the wanted signal, if they lie beside every channel of RX."""
    picks = dict(picks)
    taken = {(pick.catalogue, pick.name) for channels in picks.values() for pick in channels}
    for role in ("noise", "wanted"):
        if role not in picks:
            found = [each for rx in picks["rx"] if (each := _beside(rx, role, taken, notes))]
            if len(found) == len(picks["rx"]):
                picks[role] = found[:1] if len(set(found)) == 1 else found
    return picks


def _beside(
    rx: Pick, role: str, taken: set[tuple[Catalogue, str]], notes: list[str]
) -> Pick | None:
    file = rx.catalogue
    names = [name for name in file.claimants(role) if (file, name) not in taken]
    siblings = next((group for group in file.grouped(file.signals) if rx.name in group), [rx.name])
    if len(file.grouped(names)) == 1 and len(names) == len(siblings):
        names = [file.grouped(names)[0][siblings.index(rx.name)]]
    if len(names) > 1:
        notes.append(
            f"{rx.file}: {len(names)} signals could be the {role}, so none was used; "
            "choose with --noise-var."
        )
    elif names and len(signal := file.signals[names[0]]):
        return Pick(file, names[0], signal)
    return None
