"""Launches and waits, read from the text of a module that XLA has compiled for a GPU."""

from __future__ import annotations

import re
from dataclasses import dataclass

_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_OPERATION = re.compile(r"^\s*(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)
# These only name a buffer, or order other operations.
_NO_WORK = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant", "add-dependency", "after-all"}


@dataclass(frozen=True)
class Count:
    # Kernels, library calls and copies.
    launches: int = 0
    # Times that the host must read a value from the device to learn what to launch next.
    host_syncs: int = 0
    # False if a loop's turns depend on the data. It is then counted as one turn, so both counts are lower bounds.
    exact: bool = True

    def __add__(self, other: Count) -> Count:
        return Count(self.launches + other.launches, self.host_syncs + other.host_syncs, self.exact and other.exact)

    def __mul__(self, turns: int) -> Count:
        return Count(self.launches * turns, self.host_syncs * turns, self.exact)


def count(module: str) -> Count:
    bodies = dict(_COMPUTATION.findall(module))

    def called(role: str, line: str) -> Count:
        return walk(re.findall(rf"{role}=%([\w.\-]+)", line)[0])

    def operation(name: str, line: str) -> Count:
        if name in _NO_WORK or name.endswith("-done"):
            return Count()
        if name == "call":
            return called("to_apply", line)
        if name == "conditional":
            branches = re.findall(r"%([\w.\-]+)", line.partition("computation")[2].partition("metadata")[0])
            return min(map(walk, branches), key=lambda one: one.launches) + Count(0, 1, exact=False)
        if name != "while":
            return Count(1)
        if turns := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            return called("body", line) * int(turns[1])
        return called("body", line) + (called("condition", line) + Count(0, 1, exact=False)) * 2

    def walk(name: str) -> Count:
        return sum((operation(*found) for found in _OPERATION.findall(bodies[name])), Count())

    return walk(re.findall(r"^ENTRY %(\S+)", module, re.MULTILINE)[0])
