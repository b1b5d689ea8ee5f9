"""Compiles a graph with LLVM: for each frame, a few loops over its samples, 16 at a time.

A sum or a window needs its operand complete, which ends a loop. No instruction has fast-math
flags, so results depend on neither the batch nor the threads. A value that is used twice is
rounded once: otherwise, x − max(x, y) would not be 0 at the peak.
"""

from __future__ import annotations

import ctypes
import math
import struct
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch

from afdm_torch.kernels.fallback import falling_back
from afdm_torch.kernels.fusion.graph import Node, Unfusable, in_order, values_only

LANES = 16
_FLOATS = f"<{LANES} x float>"
_ARITHMETIC = {"add": "fadd", "multiply": "fmul", "divide": "fdiv"}
_INTRINSICS = {"sqrt": "sqrt", "round": "rint"}
_RELATIONS = {"<": "olt", "==": "oeq"}
_OPERANDS = attrgetter("operands")


@dataclass(frozen=True)
class Place:
    """Where an input or a result lies in a frame's part of a tensor."""

    tensor: int
    first: int
    """Of the numbers that are interleaved with it."""
    part: int = 0
    parts: int = 1
    dtype: torch.dtype = torch.float32


class Kernel:
    """Writes each node to its place. The results that share a `first` come in order."""

    def __init__(self, results: Sequence[tuple[Place, int, Node]]) -> None:
        program = _Program(results)
        self.scratch = program.scratch
        """How many bytes a call needs for itself."""
        self.work = program.work
        """Instructions for one frame."""
        with falling_back("LLVM"):
            self._compile(program.text())
            return
        raise Unfusable("LLVM failed")

    def _compile(self, text: str) -> None:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        self._context = llvm.create_context()
        module = llvm.parse_assembly(text, self._context)
        self._engine: Any = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        if not (address := self._engine.get_function_address("kernel")):
            raise RuntimeError("it compiled to nothing")
        integer = ctypes.c_int64
        signature = ctypes.CFUNCTYPE(None, ctypes.c_char_p, integer, integer, ctypes.c_void_p)
        self.run = signature(address)
        """Takes each tensor's address and stride in bytes, a range of frames, and scratch."""

    def __del__(self) -> None:
        # LLVM must free the code ahead of its context.
        self._engine = None


class _Block:
    """Instructions on the numbers of a frame or, given a `length`, on vectors of its samples."""

    def __init__(self, program: _Program, length: int = 0) -> None:
        self.program, self.length = program, length
        self.lines: list[str] = []
        self.values: dict[Node, str] = {}
        self._floats, self._integers = (self._type(kind) for kind in ("float", "i32"))
        self._made: dict[Hashable, str] = {}
        self.position = program.name()

    def emit(self, instruction: str) -> str:
        """Append an instruction unless the block has it already, and return its name."""
        if instruction not in self._made:
            self._made[instruction] = self.program.name()
            self.lines.append(f"{self._made[instruction]} = {instruction}")
        return self._made[instruction]

    def value(self, root: Node) -> str:
        """The register with a node's value."""

        def missing(one: Node) -> Iterable[Node]:
            if one in self.values or self._is_at_hand(one):
                return ()
            return self.program.multiply_adds.get(one, one.operands)

        for one in in_order([root], missing):
            if one not in self.values:
                self.values[one] = self._compute(one)
        return self.values[root]

    def store(self, places: Sequence[Place], nodes: Sequence[Node]) -> None:
        """Write results that are interleaved in memory."""
        values, place = [self.value(one) for one in nodes], places[0]
        address = self.program.address(place)
        if not self.length:
            self.lines.append(f"store float {values[0]}, ptr {address}, align 4")
            return
        width = LANES
        while len(values) > 1:
            pairs = zip(values[::2], [*values[1::2], "poison"], strict=False)
            values = [self._shuffle(width, *pair, range(2 * width)) for pair in pairs]
            width *= 2
        count = LANES * place.parts
        order = [k // place.parts + k % place.parts * LANES for k in range(count)]
        value = f"<{count} x float> {self._shuffle(width, values[0], 'poison', order)}"
        address = self._advanced(address, 0, place.parts, "float")
        if mask := self.mask(0, self.length, place.parts):
            arguments = [value, f"ptr {address}", "i32 4", mask]
            self.lines.append(self.program.call("void", f"masked.store.v{count}f32.p0", arguments))
        else:
            self.lines.append(f"store {value}, ptr {address}, align 4")

    def keep(self, one: Node, buffer: str) -> None:
        """Write a signal to scratch, which has room for whole vectors."""
        value, address = self.value(one), self._advanced(buffer, 0, 1, "float")
        self.lines.append(f"store {_FLOATS} {value}, ptr {address}, align 4")

    def mask(self, start: int, stop: int, parts: int = 1) -> str | None:
        """Which of the current samples lie in a range; None if they always do."""
        if start == 0 and stop == self.length and stop % LANES == 0:
            return None
        count = LANES * parts
        kind = f"<{count} x i32>"
        here = self.splat(self.emit(f"trunc i64 {self.position} to i32"), "i32", count)
        steps = _constants("i32", (k // parts - start for k in range(count)))
        inside = self.emit(f"add {kind} {here}, {steps}")
        inside = self.emit(f"icmp ult {kind} {inside}, splat (i32 {stop - start})")
        return f"<{count} x i1> {inside}"

    def splat(self, value: str, element: str, count: int) -> str:
        """A number in every lane."""
        kind = f"<{count} x {element}>"
        first = self.emit(f"insertelement {kind} poison, {element} {value}, i64 0")
        return self.emit(
            f"shufflevector {kind} {first}, {kind} poison, <{count} x i32> zeroinitializer"
        )

    def add_lanes(self, vector: str) -> str:
        """The sum of a vector."""
        width = LANES
        while width > 1:
            halves = (range(width // 2), range(width // 2, width))
            low, high = (self._shuffle(width, vector, "poison", half) for half in halves)
            width //= 2
            vector = self.emit(f"fadd <{width} x float> {low}, {high}")
        return self.emit(f"extractelement <1 x float> {vector}, i64 0")

    def _is_at_hand(self, one: Node) -> bool:
        is_outside = bool(self.length) and not one.length
        return is_outside or one.kind in ("input", "window") or one in self.program.buffers

    def _compute(self, one: Node) -> str:
        floats, integers, program = self._floats, self._integers, self.program
        if one.kind == "number":
            return self._constant("float", _exact_text(one.detail))
        if self.length and not one.length:
            return program.frame.splat(program.frame.value(one), "float", LANES)
        if one.kind == "window":
            return self._load(one.operands[0], *one.detail)
        if self._is_at_hand(one):
            return self._load(one, 0, 0, one.length)
        if one in program.multiply_adds:
            return self._call("fmuladd", [self.values[x] for x in program.multiply_adds[one]])
        first, *others = (self.values[x] for x in one.operands)
        if one.kind in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[one.kind]} {floats} {first}, {others[0]}")
        if one.kind in _INTRINSICS:
            return self._call(_INTRINSICS[one.kind], [first])
        bias, shift = self._constant("i32", "127"), self._constant("i32", "23")
        match one.kind:
            case "negate":
                return self.emit(f"fneg {floats} {first}")
            case "choose":
                holds = self.emit(f"fcmp {_RELATIONS[one.detail]} {floats} {first}, {others[0]}")
                choices = f"{floats} {others[1]}, {floats} {others[2]}"
                return self.emit(f"select {self._type('i1')} {holds}, {choices}")
            case "two_to":
                whole = self.emit(f"fptosi {floats} {first} to {integers}")
                bits = self.emit(
                    f"add {integers} {self.emit(f'freeze {integers} {whole}')}, {bias}"
                )
                bits = self.emit(f"shl {integers} {bits}, {shift}")
                return self.emit(f"bitcast {integers} {bits} to {floats}")
            case "exponent":
                bits = self.emit(f"bitcast {floats} {first} to {integers}")
                bits = self.emit(f"lshr {integers} {bits}, {shift}")
                whole = self.emit(f"sub {integers} {bits}, {bias}")
                return self.emit(f"sitofp {integers} {whole} to {floats}")
        assert one.kind == "spread", one.kind
        return first

    def _load(self, one: Node, offset: int, start: int, stop: int) -> str:
        place = one.detail if one.kind == "input" else Place(-1, 0)
        address = self.program.buffers.get(one) or self.program.address(place)
        element = "float" if place.dtype == torch.float32 else "i8"
        count = LANES * place.parts
        kind, floats = (f"<{count} x {x}>" if self.length else x for x in (element, "float"))
        if self.length:
            address = self._advanced(address, offset, place.parts, element)
        if self.length and (mask := self.mask(start, stop, place.parts)):
            name = f"masked.load.v{count}{element.replace('float', 'f32')}.p0"
            arguments = [f"ptr {address}", "i32 1", mask, f"{kind} zeroinitializer"]
            value = self.emit(self.program.call(kind, name, arguments))
        else:
            value = self.emit(f"load {kind}, ptr {address}, align 1")
        if kind != floats:
            value = self.emit(f"uitofp {kind} {value} to {floats}")
        if place.parts == 1:
            return value
        return self._shuffle(count, value, "poison", range(place.part, count, place.parts))

    def _advanced(self, address: str, offset: int, parts: int, element: str) -> str:
        sample = self.emit(f"add i64 {self.position}, {offset}")
        return self.emit(f"getelementptr [{parts} x {element}], ptr {address}, i64 {sample}")

    def _shuffle(self, width: int, first: str, second: str, order: Sequence[int]) -> str:
        kind, lanes = f"<{width} x float>", f"<{len(order)} x i32> {_constants('i32', order)}"
        return self.emit(f"shufflevector {kind} {first}, {kind} {second}, {lanes}")

    def _call(self, name: str, values: Sequence[str]) -> str:
        name += f".v{LANES}f32" if self.length else ".f32"
        arguments = [f"{self._floats} {value}" for value in values]
        return self.emit(self.program.call(self._floats, name, arguments))

    def _type(self, element: str) -> str:
        return f"<{LANES} x {element}>" if self.length else element

    def _constant(self, element: str, text: str) -> str:
        return f"splat ({element} {text})" if self.length else text


@dataclass
class _Loop:
    sums: list[Node]
    kept: list[Node]
    stores: list[tuple[list[Place], list[Node]]]


class _Program:
    """The text of a kernel."""

    def __init__(self, results: Sequence[tuple[Place, int, Node]]) -> None:
        self.scratch = self.work = self._names = 0
        self.buffers: dict[Node, str] = {}
        self._declared: dict[str, str] = {}
        self._entry, self.frame, self._label = _Block(self), _Block(self), "frame"
        roots = values_only([result for *_, result in results])
        self.multiply_adds = _multiply_adds(roots)
        loops, stores = _schedule([(*x[:2], root) for x, root in zip(results, roots, strict=True)])
        for (_, length), loop in sorted(loops.items()):
            self._add_loop(length, loop)
        for places, nodes in stores:
            self.frame.store(places, nodes)
        self.work += len(self.frame.lines)

    def name(self) -> str:
        """A new register."""
        self._names += 1
        return f"%r{self._names}"

    def call(self, result: str, name: str, arguments: Sequence[str]) -> str:
        """The instruction that calls one of LLVM's intrinsics with typed arguments."""
        kinds = (x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in arguments)
        self._declared[name] = f"declare {result} @llvm.{name}({', '.join(kinds)})"
        return f"call {result} @llvm.{name}({', '.join(arguments)})"

    def address(self, place: Place) -> str:
        """Of a place in the current frame."""
        entry, frame = self._entry.emit, self.frame.emit
        base, stride = (
            entry(f"load {kind}, ptr {entry(f'getelementptr i64, ptr %table, i64 {index}')}")
            for index, kind in enumerate(("ptr", "i64"), 2 * place.tensor)
        )
        row = frame(f"getelementptr i8, ptr {base}, i64 {frame(f'mul i64 %index, {stride}')}")
        return frame(f"getelementptr i8, ptr {row}, i64 {place.first * place.dtype.itemsize}")

    def text(self) -> str:
        """In LLVM's assembly language."""
        return "\n".join(
            [
                *self._declared.values(),
                "define void @kernel(ptr %table, i64 %start, i64 %stop, ptr %scratch) nounwind {",
                "entry:",
                *self._entry.lines,
                "br label %frame",
                "frame:",
                f"%index = phi i64 [%start, %entry], [%next, %{self._label}]",
                *self.frame.lines,
                "%next = add i64 %index, 1",
                "%more = icmp slt i64 %next, %stop",
                "br i1 %more, label %frame, label %end",
                "end:",
                "ret void",
                "}",
            ]
        )

    def _add_loop(self, length: int, loop: _Loop) -> None:
        body, label = _Block(self, length), f"loop{self.name()[1:]}"
        carried = [("i64", body.position, "0", body.emit(f"add i64 {body.position}, {LANES}"))]
        for one in loop.sums:
            term, before = body.value(one.operands[0]), self.name()
            if mask := body.mask(0, length):
                term = body.emit(f"select {mask}, {_FLOATS} {term}, {_FLOATS} zeroinitializer")
            after = body.emit(f"fadd {_FLOATS} {before}, {term}")
            carried.append((_FLOATS, before, "zeroinitializer", after))
        buffers = {}
        for one in loop.kept:
            buffers[one] = self._entry.emit(f"getelementptr i8, ptr %scratch, i64 {self.scratch}")
            self.scratch += math.ceil(length / LANES) * LANES * 4
            body.keep(one, buffers[one])
        for places, nodes in loop.stores:
            body.store(places, nodes)
        more = body.emit(f"icmp slt i64 {carried[0][-1]}, {length}")
        self.frame.lines += [
            f"br label %{label}",
            f"{label}:",
            *(
                f"{name} = phi {kind} [{first}, %{self._label}], [{after}, %{label}]"
                for kind, name, first, after in carried
            ),
            *body.lines,
            f"br i1 {more}, label %{label}, label %after_{label}",
            f"after_{label}:",
        ]
        self._label = f"after_{label}"
        self.buffers |= buffers
        self.work += len(body.lines) * (length // LANES)
        for one, (*_, lanes) in zip(loop.sums, carried[1:], strict=True):
            self.frame.values[one] = self.frame.add_lanes(lanes)


def _multiply_adds(roots: Sequence[Node]) -> dict[Node, tuple[Node, Node, Node]]:
    """(a, b, c) for each sum a·b + c that is its product's only use, and so need not round it."""
    nodes = in_order(roots, _OPERANDS)
    uses = Counter([*roots, *(operand for one in nodes for operand in one.operands)])
    found = {}
    for one in (x for x in nodes if x.kind == "add"):
        for addend, term in (one.operands[::-1], one.operands):
            product = -term if term.kind == "negate" else term
            is_only_use = uses[term] == uses[product] == 1 and product.length == one.length
            if product.kind == "multiply" and is_only_use:
                left, right = product.operands
                found[one] = (left if term is product else -left, right, addend)
    return found


def _schedule(
    results: Sequence[tuple[Place, int, Node]],
) -> tuple[dict[tuple[int, int], _Loop], list[tuple[list[Place], list[Node]]]]:
    """The loops by turn and length, each as early as it can be; and what is stored after them."""
    loops: dict[tuple[int, int], _Loop] = defaultdict(lambda: _Loop([], [], []))
    turns: dict[Node, int] = {}
    for one in in_order((result for *_, result in results), _OPERANDS):
        turns[one] = max((turns[x] for x in one.operands), default=0)
        if one.kind == "sum" or (one.kind == "window" and one.operands[0].kind != "input"):
            loop = loops[turns[one], one.operands[0].length]
            if one.kind == "sum":
                loop.sums.append(one)
            elif one.operands[0] not in loop.kept:
                loop.kept.append(one.operands[0])
            turns[one] += 1
    rows: dict[tuple[int, int, int], tuple[list[Place], list[Node]]] = defaultdict(lambda: ([], []))
    for place, length, result in results:
        places, nodes = rows[place.tensor, place.first, length]
        places.append(place)
        nodes.append(result)
    last: list[tuple[list[Place], list[Node]]] = []
    for (*_, length), row in rows.items():
        (loops[max(map(turns.__getitem__, row[1])), length].stores if length else last).append(row)
    return loops, last


def _constants(element: str, values: Iterable[int]) -> str:
    return f"<{', '.join(f'{element} {value}' for value in values)}>"


def _exact_text(value: float) -> str:
    """LLVM spells a float as the bits of the double that equals it."""
    return f"0x{struct.pack('>d', ctypes.c_float(value).value).hex()}"
