"""Finds TX, RX and noise among a file's signals by name, and refuses to guess."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.contents import Contents
from sdrsic.recording.signal import Signal, from_parts
from sdrsic.text import printable

_FILLER = "(?:sig|signal|data|iq|samples?|wave|waveform|bb|[xy])?"
_ROLE_WORDS = {
    "tx": re.compile(f"{_FILLER}(?:tx|transmit|transmitted|sent){_FILLER}"),
    "rx": re.compile(f"{_FILLER}(?:rx|receive|received|recv){_FILLER}"),
    "noise": re.compile(f"{_FILLER}noise(?:floor|only)?{_FILLER}"),
}
_NOT_NOISE_ALONE = {"with", "without", "no", "plus", "free"}
_PARTS = [
    ("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("real", "im"),
    ("inphase", "quadrature"), ("in-phase", "quadrature"), ("in phase", "quadrature"),
    ("in_phase", "quadrature"),
]  # fmt: skip
_IN_ORDER = {("in", "out"), ("input", "output"), ("dac", "adc")}
_PATH_AND_BITS = re.compile(r".*/|_?\[\d+:\d+]$")  # Of a probe: top/tx_i[15:0].
_CHANNEL = re.compile(r"_?:\d+$")  # Of a matrix: rx:1.
_LISTED = 20


def words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z][a-z]+|[A-Z]+(?![a-z])|[a-z]+|\d+", name)]


class Catalogue:
    """The signals that a file offers, with separate I and Q joined and time axes left out."""

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.signals = dict(contents.signals)
        self._stems = {name: name for name in self.signals}
        self._halves: dict[str, str] = {}
        real = {name: len(s) for name, s in self.signals.items() if not s.is_complex}
        for i, q, stem in iq_pairs(real):
            if i not in self.signals or q not in self.signals or real[i] != real[q]:
                continue
            parts = self.signals.pop(i), self.signals.pop(q)
            if not _one_axis_twice(*parts):
                name = self._halves[i] = self._halves[q] = f"{i},{q}"
                self.signals[name], self._stems[name] = from_parts(*parts), stem
        # Beside complex signals, real ones are axes, spectra and the like.
        any_complex = any(signal.is_complex for signal in self.signals.values())
        self.likely = [
            name
            for name, signal in self.signals.items()
            if signal.is_complex or not any_complex or name.lower() in ("tx", "rx", "noise")
        ]
        self._roles = self._read_roles()

    @property
    def is_residual(self) -> bool:
        """Whether this is what `cancel -o` writes."""
        return bool(self.claimants("residual")) and not self.claimants("tx")

    def _read_roles(self) -> dict[str, str | None]:
        counts = {name: Counter(words(self._stems[name])) for name in self.likely}
        shared = Counter[str]()
        if len(counts) > 1:  # A word in every name, such as a file's prefix, tells none apart.
            shared = Counter(next(iter(counts.values())))
            for count in counts.values():
                shared &= count
        return {
            name: self.signals[name].role or _role(set(count - shared)) or _role(set(count))
            for name, count in counts.items()
        }

    def named(self, name: str, flag: str) -> list[tuple[str, Signal]]:
        """The channels that the user asked for, as NAME or as I_NAME,Q_NAME."""
        if self.contents.missing:
            raise InputError(self.contents.missing)
        found = self._spelling(name, {key: self._stems[key] for key in self.signals})
        if found:
            return [(found, self.signals[found])]
        channels = [key for key in self.likely if self._variable(key) == name.lower()]
        if len(self.grouped(channels)) == 1:
            return [(key, self.signals[key]) for key in channels]
        plain = {key: key for key in self.contents.signals}
        halves = [self._spelling(half.strip(), plain) for half in name.split(",")]
        if len(halves) == 2 and halves[0] and halves[1]:
            i, q = self.contents.signals[halves[0]], self.contents.signals[halves[1]]
            if i.is_complex or q.is_complex or len(i) != len(q):
                raise self.error(f"{flag} {name} must name two real vectors of one length")
            return [(f"{halves[0]},{halves[1]}", from_parts(i, q))]
        if len(halves) == 1 and halves[0] in self._halves:
            whole = shlex.quote(self._halves[halves[0]])
            raise self.error(f"{name!r} is only half of a signal; pass {flag} {whole}")
        if name in self.contents.others:
            what = self.contents.others[name]
            raise self.error(f"{name!r} is not a vector of samples ({what}); check {flag}")
        raise self.error(f"it has no signal {name!r}; check {flag}")

    def _spelling(self, name: str, stems: dict[str, str]) -> str | None:
        if name in stems:
            return name
        wanted = {name.lower(), f"ch{name}"}
        close = [key for key, stem in stems.items() if wanted & {key.lower(), stem.lower()}]
        close = close or [key for key in self.contents.channels if key.endswith(f":{name}")]
        close = close or [
            key for key, stem in stems.items() if _PATH_AND_BITS.sub("", stem).lower() in wanted
        ]
        return close[0] if len(close) == 1 else None

    def claimants(self, role: str) -> list[str]:
        """The signals whose names say `role`; one called just that beats the others."""
        exact = [n for n in self.likely if role in (self._variable(n), self.signals[n].role)]
        return exact or [name for name in self.likely if self._roles[name] == role]

    def _variable(self, name: str) -> str:
        return _CHANNEL.sub("", self._stems[name]).lower()

    def grouped(self, names: Iterable[str]) -> list[list[str]]:
        """`names`, with the channels of each signal together and in order."""
        groups: dict[object, list[str]] = {}
        for name in names:
            signal = self.signals[name]
            is_channel = signal.group is not None and signal.is_complex
            key = (signal.group, self._roles.get(name)) if is_channel else name
            groups.setdefault(key, []).append(name)
        # They differ in a number alone, so the shorter name comes first: ch9, ch10.
        return [sorted(group, key=lambda name: (len(name), name)) for group in groups.values()]

    def pair(
        self, tx: Sequence[str], rx: Sequence[str], warnings: list[str]
    ) -> tuple[list[str], list[str]]:
        """The names of the channels of TX and of RX, given those that the user chose."""
        if self.contents.missing:
            raise InputError(self.contents.missing)
        chosen = {"tx": list(tx), "rx": list(rx)}
        for role in chosen:
            claimants = self.grouped(n for n in self.claimants(role) if n not in (*tx, *rx))
            if not chosen[role] and len(claimants) > 1:
                raise self._choose(f"several signals could be {role.upper()}", [role])
            chosen[role] = chosen[role] or next(iter(claimants), [])
        lacking = [role for role, names in chosen.items() if not names]
        free = [name for name in self.likely if name not in chosen["tx"] + chosen["rx"]]
        rest = [name for name in free if self._may_stand_in(name)]
        if (tx or rx) and len(self.likely) == 2:  # The user's word counts before the other's name.
            rest = [name for name in free if not self._is_extra(name)]
        guess = self.grouped(rest) if len(lacking) == 1 else self._ordered(rest)
        if lacking and len(guess) == len(lacking):
            chosen.update(zip(lacking, guess, strict=True))
            taken = " and ".join(f"{_listed(chosen[role])} as {role.upper()}" for role in lacking)
            flags = " and ".join(f"--{role}-var" for role in lacking)
            warnings.append(f"{self.contents.name}: took {taken}; choose otherwise with {flags}.")
        if not chosen["tx"] or not chosen["rx"]:
            raise self._no_pair(lacking, rest)
        return chosen["tx"], chosen["rx"]

    def _is_extra(self, name: str) -> bool:
        return self._variable(name) == "wanted" or self._roles[name] == "noise"

    def _may_stand_in(self, name: str) -> bool:
        """Not if its name says that it is something else."""
        mentioned = _mentioned(set(words(self._stems[name])))
        return self._variable(name) != "wanted" and not self._roles.get(name) and not mentioned

    def _ordered(self, names: list[str]) -> list[list[str]]:
        """Two channels, an amplifier's input and output, or a DAC and an ADC, as TX and RX."""
        if len(names) == 2 and names == self.contents.channels:
            return [] if self.is_residual else [names[:1], names[1:]]
        groups = self.grouped(names)
        for first, second in (groups, groups[::-1]) if len(groups) == 2 else ():
            a, b = (Counter(words(self._stems[group[0]])) for group in (first, second))
            if tuple(" ".join(filter(str.isalpha, c)) for c in (a - b, b - a)) in _IN_ORDER:
                return [first, second]
        return []

    @property
    def is_lone(self) -> bool:
        """Whether it holds one signal, of any number of channels, and so no TX/RX pair."""
        unnamed = [name for name in self.likely if self._may_stand_in(name)]
        return len(self.grouped(self.likely)) == 1 and not self._ordered(unnamed)

    def single(self, role: str, flag: str, warnings: list[str], *, several: bool) -> list[str]:
        """The channels of the one signal to take from a file that is given as `role`.

        Two without names are TX and RX, unless the caller takes `several`.
        """
        if self.contents.missing:
            raise InputError(self.contents.missing)
        own = [name for name in self.contents.own if name in self.signals]
        residual = self.claimants("residual") if role == "rx" and self.is_residual else []
        for names in (own, self.likely, residual, self.claimants(role)):
            could_be_pair = self._ordered([name for name in names if self._may_stand_in(name)])
            if len(self.grouped(names)) == 1 and (several or not could_be_pair):
                if could_be_pair:
                    warnings.append(
                        f"{self.contents.name}: took both channels as {role.upper()}; "
                        f"choose one with {flag}."
                    )
                return self.grouped(names)[0]
        if role != "noise" and len(self.likely) > 1:
            try:
                return self.pair([], [], warnings)[role == "rx"]
            except InputError:
                pass
        if not self.signals:
            raise self.error("it holds no vector of samples")
        cause = self.contents.doubt or "it holds several signals"
        raise self.error(f"{cause}; choose one with {flag} {self._placeholder()}")

    def _no_pair(self, lacking: list[str], rest: list[str]) -> InputError:
        for role in lacking:
            if role in self.contents.others:
                what = self.contents.others[role]
                return self.error(f"{role!r} is not a vector of samples ({what}); save it as one")
        roles = " and ".join(role.upper() for role in lacking)
        if len(rest) >= len(lacking) and not (self.is_residual and self.is_lone):
            cause = self.contents.doubt or f"the names do not say which signals are {roles}"
            return self._choose(cause, lacking)
        if self.is_residual:
            return self.error("it is a residual, not a TX/RX pair; name the capture it came from")
        if len(self.likely) == 1 and len(lacking) == 2:
            return self.error(
                "it holds one signal, and both TX and RX are needed; pass --tx FILE --rx FILE"
            )
        flags = " ".join(f"--{role}-var NAME" for role in lacking)
        keys = " or ".join(repr(role) for role in lacking)
        return self.error(f"it has no signal {keys}; pass {flags}, or --tx FILE --rx FILE")

    def _choose(self, cause: str, roles: list[str]) -> InputError:
        flags = " ".join(f"--{role}-var {self._placeholder()}" for role in roles)
        again = ", once for each channel" * (len(self.likely) > 2)
        return self.error(f"{cause}; choose with {flags}{again}")

    def _placeholder(self) -> str:
        return "NAME" if any(s.is_complex for s in self.signals.values()) else "I_NAME,Q_NAME"

    def error(self, message: str) -> InputError:
        """`message`, followed by what the file holds."""
        lines = [
            f"{name}: {len(signal):,} {'complex' if signal.is_complex else 'real'} samples"
            for name, signal in self.signals.items()
        ]
        lines += [f"{name}: {what}" for name, what in self.contents.others.items()]
        if len(lines) > _LISTED:
            lines[_LISTED:] = [f"and {len(lines) - _LISTED} more; see `sdrsic info`"]
        listing = "".join(f"\n  {printable(line)}" for line in lines)
        return InputError(f"{self.contents.place}: {message}.{listing and ' It holds:'}{listing}")


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _mentioned(name_words: set[str]) -> set[str]:
    return {role for role, form in _ROLE_WORDS.items() if any(map(form.fullmatch, name_words))}


def _role(name_words: set[str]) -> str | None:
    roles = _mentioned(name_words)
    if name_words & _NOT_NOISE_ALONE:
        roles.discard("noise")
    if roles == {"rx", "noise"}:
        return "noise"
    return roles.pop() if len(roles) == 1 else None


def role_of(name: str) -> str | None:
    return _role(set(words(name)))


def iq_pairs(names: Iterable[str]) -> Iterator[tuple[str, str, str]]:
    """Names that differ only as I and Q do, and what is left of them."""
    spellings = {name.lower(): name for name in names}
    for lower, name in spellings.items():
        for i_word, q_word in _PARTS:
            for match in re.finditer(i_word, lower[:256]):
                if partner := spellings.get(lower[: match.start()] + q_word + lower[match.end() :]):
                    stem = f"{name[: match.start()]}_{name[match.end() :]}"
                    yield name, partner, re.sub("_+", "_", stem).strip("_.-/ ")


def iq_halves(names: Iterable[str]) -> set[str]:
    """Those of `names` that are the I or the Q of a pair."""
    return {half for i, q, _ in iq_pairs(names) for half in (i, q)}


def _one_axis_twice(i: Signal, q: Signal) -> bool:
    """LabVIEW saves a time vector beside I, and the same again beside Q."""
    first, second = (part.values(0, min(len(part), 256)) for part in (i, q))
    rises = len(first) > 2 and first[-1] > first[0] and np.all(first[1:] >= first[:-1])
    return bool(rises and np.array_equal(first, second))
