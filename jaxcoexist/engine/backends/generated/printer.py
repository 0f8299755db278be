"""Print a program as one function of LLVM.

The function takes the rows a vector at a time, and keeps their values in registers. Work that differs between
columns is put off for as long as possible, and then done in one loop over the columns. What such a loop hands on to
a later one waits in a slot of the scratch memory, which holds every slot of one column after another.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcoexist.engine.backends.generated.functions import FUNCTIONS
from jaxcoexist.engine.backends.generated.llvm import BOOL, ELEMENTS, Function, Type, Value
from jaxcoexist.engine.backends.generated.placement import OUTSIDE, Placement, Varies
from jaxcoexist.engine.backends.generated.program import Loop, Program
from jaxcoexist.engine.symbolic import numeric

ARGUMENTS = "ptr noalias %buffers, ptr noalias %scratch, i64 %columns, i64 %rows, i64 %first_row, i64 %last_row"


class Printed(NamedTuple):
    #: Of a function of ``ARGUMENTS``.
    body: str
    declarations: set[str]
    imports: set[str]
    #: The bytes of scratch memory that a column needs.
    scratch: int


class _ColumnLoop(NamedTuple):
    column: str
    #: The address of this column's slots.
    slots: str
    values: dict[int, Value]
    #: The place for stores of values that later turn out to be needed elsewhere.
    stores: list[str]


def print_function(program: Program, *, lanes: int, rows_a_slot: int) -> Printed:
    """A slot has room for the rows that are worked on together: a vector's lanes, or a GPU's block of threads."""
    return _Printer(program, lanes, slot_size=8 * rows_a_slot).print()


class _Printer:
    def __init__(self, program: Program, lanes: int, slot_size: int) -> None:
        self.nodes, self.plan, self.lanes = program.nodes, Placement(program), lanes
        self.code, self.dtypes = Function(), program.dtypes
        self.slot_size, self.row = slot_size, "0"
        # What is the same in every column: as it was computed, and in every lane.
        self.values: dict[int, Value] = {}
        self.vectors: dict[int, Value] = {}
        self.postponed: list[int] = []
        self.columns: _ColumnLoop | None = None
        self.made_in: dict[int, _ColumnLoop] = {}
        self.slots: dict[int, int] = {}

    def print(self) -> Printed:
        sizes = self.code.gap()
        with self._counting("%first_row", "%last_row", self.lanes) as self.row:
            self._region(OUTSIDE)
            self._catch_up()
        self.code.do("ret void")
        # With an even number, the same slot of every column would compete for a few sets of the cache.
        scratch = (len(self.slots) | 1) * self.slot_size
        sizes.append(f"%column_size = add i64 0, {scratch}")
        return Printed("\n".join(self.code.lines()), self.code.declarations, self.code.imports, scratch)

    @contextlib.contextmanager
    def _counting(self, start: str, stop: str, step: int) -> Iterator[str]:
        """A loop of at least one turn."""
        code = self.code
        before, head, end, counter = code.block, code.label(), code.label(), code.name()
        code.do(f"br label %{head}")
        code.enter(head)
        phi = code.gap()
        yield counter
        following = code.compute(f"add i64 {counter}, {step}")
        phi.append(f"{counter} = phi i64 [{start}, %{before}], [{following}, %{code.block}]")
        code.do(f"br i1 {code.compute(f'icmp slt i64 {following}, {stop}')}, label %{head}, label %{end}")
        code.enter(end)

    def _region(self, loop_number: int) -> None:
        for number in self.plan.regions[loop_number]:
            operation, _, detail = self.nodes[number]
            if operation == "loop":
                self._loop(detail)
            elif operation in ("variable", "result"):
                continue
            elif self._by_column(number):
                self.postponed.append(number)
            else:
                self._define(number, self._compute(number))

    def _by_column(self, number: int) -> bool:
        return self.plan.varies[number] == Varies.BY_COLUMN

    def _type(self, number: int) -> Type:
        return Type(self.dtypes[number], 1 if self.plan.varies[number] == Varies.NOT else self.lanes)

    def _define(self, number: int, value: Value) -> None:
        self.values[number], self.vectors[number] = value, value.spread(self.lanes)

    def _get(self, number: int, lanes: int) -> Value:
        if self.nodes[number].operation == "result":
            number = self.nodes[number].detail
        if not self._by_column(number):
            return (self.values if lanes == 1 else self.vectors)[number]
        assert self.columns is not None
        if number not in self.columns.values:
            self.columns.values[number] = self._from_slot(number)
        return self.columns.values[number]

    def _compute(self, number: int) -> Value:
        (operation, arguments, detail), kind = self.nodes[number], self._type(number)
        if operation == "constant":
            return self.code.constant(detail[0], kind)
        if operation == "read":
            stored = Type(kind.dtype, self.lanes if detail[0].by_row else 1)
            return self._load(stored, self._address(number, time=arguments)).spread(kind.lanes)
        if operation == "write":
            value = self._get(arguments[-1], kind.lanes)
            for line in self._store(value, self._address(number, time=arguments[:-1])):
                self.code.do(line)
            return value
        return FUNCTIONS[operation](*(self._get(x, kind.lanes) for x in arguments), **numeric.settings(detail))

    def _loop(self, loop: Loop) -> None:
        code = self.code
        first_values = {variable: self.nodes[variable].arguments[0] for variable in loop.variables}
        self._catch_up(assign=first_values)
        in_registers = [variable for variable in loop.variables if not self._by_column(variable)]
        firsts = [self._get(first_values[x], self._type(x).lanes) for x in in_registers]

        before, head, body, end = code.block, code.label(), code.label(), code.label()
        code.do(f"br label %{head}")
        code.enter(head)
        phis = code.gap()
        for variable in in_registers:
            self._define(variable, Value(code, self._type(variable), code.name()))
        code.do(f"br i1 {self.values[loop.variables[0]].in_any_lane()}, label %{body}, label %{end}")

        code.enter(body)
        self._region(loop.number)
        next_values = dict(zip(loop.variables, loop.next_values, strict=True))
        self._catch_up(assign=next_values, going=loop.variables[0])
        for variable, first in zip(in_registers, firsts, strict=True):
            after = self._assigned(variable, next_values[variable], going=loop.variables[0])
            choices = f"[{first.name}, %{before}], [{after.name}, %{code.block}]"
            phis.append(f"{self.values[variable].name} = phi {first.type} {choices}")
        code.do(f"br label %{head}")
        code.enter(end)

    def _assigned(self, variable: int, value: int, going: int | None) -> Value:
        """A variable's new value. A lane whose loop has ended keeps the old one while it waits for the others."""
        lanes = self._type(variable).lanes
        if going is None or self.plan.varies[going] == Varies.NOT:
            return self._get(value, lanes)
        return self._get(value, lanes).where(self._get(going, lanes), self._get(variable, lanes))

    def _catch_up(self, assign: dict[int, int] | None = None, going: int | None = None) -> None:
        """Do the postponed work for every column, and give new values to those variables that have columns."""
        assign = {variable: value for variable, value in (assign or {}).items() if self._by_column(variable)}
        if not (self.postponed or assign):
            return
        with self._counting("0", "%columns", 1) as column:
            offset = self.code.compute(f"mul i64 {column}, %column_size")
            self.columns = _ColumnLoop(
                column, self.code.compute(f"getelementptr i8, ptr %scratch, i64 {offset}"), {}, []
            )
            for number in self.postponed:
                self.columns.values[number] = self._compute(number)
            self.columns = self.columns._replace(stores=self.code.gap())
            self.made_in.update(dict.fromkeys(self.postponed, self.columns))
            assigned = {variable: self._assigned(variable, value, going) for variable, value in assign.items()}
            for variable, value in assigned.items():
                self.code.gap().extend(self._to_slot(variable, value, self.columns))
        self.postponed, self.columns = [], None

    def _slot(self, number: int, loop: _ColumnLoop) -> str:
        place = self.slots.setdefault(number, len(self.slots))
        return f"getelementptr i8, ptr {loop.slots}, i64 {place * self.slot_size}"

    def _to_slot(self, number: int, value: Value, loop: _ColumnLoop) -> list[str]:
        address = self.code.name()
        return [f"{address} = {self._slot(number, loop)}", *self._store(value, address)]

    def _from_slot(self, number: int) -> Value:
        assert self.columns is not None
        if maker := self.made_in.pop(number, None):
            maker.stores.extend(self._to_slot(number, maker.values[number], maker))
        return self._load(self._type(number), self.code.compute(self._slot(number, self.columns)))

    def _address(self, number: int, time: Sequence[int]) -> str:
        (buffer, entry), compute = self.nodes[number].detail, self.code.compute
        place = str(entry)
        for counter in time:
            passed = compute(f"mul i64 {self.values[counter].lane(0)}, {math.prod(buffer.shape)}")
            place = compute(f"add i64 {passed}, {place}")
        if buffer.by_column:
            assert self.columns is not None
            place = compute(f"add i64 {compute(f'mul i64 {place}, %columns')}, {self.columns.column}")
        if buffer.by_row:
            place = compute(f"add i64 {compute(f'mul i64 {place}, %rows')}, {self.row}")
        start = compute(f"load ptr, ptr {compute(f'getelementptr ptr, ptr %buffers, i64 {buffer.number}')}")
        return compute(
            f"getelementptr {'i8' if buffer.dtype == BOOL else ELEMENTS[buffer.dtype]}, ptr {start}, i64 {place}"
        )

    def _load(self, kind: Type, address: str) -> Value:
        """In memory a truth value takes a byte, as in NumPy."""
        if kind.dtype != BOOL:
            return Value(self.code, kind, self.code.compute(f"load {kind}, ptr {address}, align {kind.dtype.itemsize}"))
        stored = self.code.compute(f"load <{kind.lanes} x i8>, ptr {address}, align 1")
        return Value(self.code, kind, self.code.compute(f"icmp ne <{kind.lanes} x i8> {stored}, zeroinitializer"))

    def _store(self, value: Value, address: str) -> list[str]:
        if value.type.dtype != BOOL:
            return [f"store {value}, ptr {address}, align {value.type.dtype.itemsize}"]
        stored, kind = self.code.name(), f"<{value.type.lanes} x i8>"
        return [f"{stored} = zext {value} to {kind}", f"store {kind} {stored}, ptr {address}, align 1"]
