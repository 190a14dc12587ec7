"""NAME.c: the printed graphs, and the thin functions that keep a result only if it is sound."""

import re
from collections.abc import Iterable, Iterator

from kfgen.io.c.interface import Interface


def function(signature: str, lines: Iterable[str]) -> str:
    return f"{signature}\n{{\n" + "".join(f"    {line}\n" for line in lines) + "}\n"


def _kernel(c: Interface, kind: str, routine: str, parameters: str) -> str:
    """A routine's graph, as a function that fills in `*next` and gives a status."""
    body = c.program.machines[kind].bodies[routine]
    parameters = f"{c.name}_belief *next, {parameters}, {c.real} time{c.takes_inputs}"
    needed = {re.split(r"\W", place)[0] for place in body.reads} | {"next", "scores"}
    unused = [word for word in re.findall(r"(\w+)(?:,|$)", parameters) if word not in needed]
    lines = ["int status;", *(f"(void){word};" for word in unused), *body.lines, "return status;"]
    return function(f"static int {c.name}_{kind}_{routine}({parameters})", lines)


def _kernels(c: Interface) -> Iterator[str]:
    now, array = f"const {c.name}_belief *now", f"const {c.real} *"
    parameters = {
        "init": f"{array}mean, {array}cov",
        "start": f"{array}z",
        "restart": f"{now}, {c.real} dt",
        "predict": f"{now}, {c.real} dt",
        "update": f"{now}, {array}z, {array}sigma, {c.real} *scores",
    }
    for kind, machine in c.program.machines.items():
        for routine in machine.bodies:
            if routine not in c.program.fields:
                yield _kernel(c, kind, routine, parameters[routine.partition("_")[0]])


def _call(c: Interface, routine: str, arguments: str, state: str = "s->") -> str:
    time = f"({c.real}){state}time" if c.program.timed else "0"
    kinds = [kind for kind, machine in c.program.machines.items() if routine in machine.bodies]
    names = [f"{c.name}_{kind}_{routine}" for kind in kinds]
    kernel = names[0] if len(names) == 1 else f"(s->diffuse ? {names[1]} : {names[0]})"
    return f"{kernel}({arguments}, {time}{c.passes_inputs})"


def _unless_failed(c: Interface) -> str:
    return f"if (status & {c.macro}_FAILED) return status;"


def _opening(c: Interface) -> list[str]:
    return [f"{c.name}_belief next;", "int status;", f"if (!s->started) return {c.macro}_NO_START;"]


def _beginning(
    c: Interface, routine: str, arguments: str, before: list[str], after: list[str]
) -> list[str]:
    return [
        f"{c.name}_state fresh = {{0}};",
        "int status;",
        *before,
        f"status = {_call(c, routine, f'&fresh.belief, {arguments}', 'fresh.')};",
        _unless_failed(c),
        "fresh.started = 1;",
        f"fresh.nis = ({c.real})NAN;",
        *["fresh.begun = fresh.belief;"] * c.program.replays,
        *after,
        "*s = fresh;",
        "return status;",
    ]


def _starts(c: Interface) -> Iterator[str]:
    yield function(c.init(), _beginning(c, "init", "mean, cov", [], []))
    for sensor in c.program.starters:
        before = ["fresh.diffuse = 1;", *["fresh.time = time;"] * c.program.timed]
        after = [
            f"status |= {c.name}_update_{sensor}(&fresh, z{c.passes_inputs});",
            _unless_failed(c),
        ]
        yield function(c.start(sensor), _beginning(c, f"start_{sensor}", "z", before, after))


def _remembering(c: Interface, number: int, channels: int) -> list[str]:
    return [
        "if (!s->stepped) {",
        f"    {c.name}_report *report;",
        f"    if (s->reports == {c.macro}_FIRST_REPORTS) return {c.macro}_INVALID;",
        "    report = &s->report[s->reports++];",
        f"    report->sensor = {number};",
        *["    report->inputs = *inputs;"] * bool(c.inputs),
        f"    for (int i = 0; i < {channels}; i++) {{",
        "        report->z[i] = z[i];",
        "        report->sigma[i] = sigma[i];",
        "    }",
        "}",
    ]


def _updates(c: Interface) -> Iterator[str]:
    for number, (sensor, channels) in enumerate(c.sensors.items()):
        lines = [
            f"{c.real} scores[2];",
            *_opening(c),
            f"status = {_call(c, f'update_{sensor}', '&next, &s->belief, z, sigma, scores')};",
            _unless_failed(c),
            *_remembering(c, number, len(channels)) * c.program.replays,
            "s->belief = next;",
            "s->nis = scores[0];",
            "s->log_likelihood = scores[1];",
            "return status;",
        ]
        yield function(c.update_with_sigma(sensor), lines)
        lines = [
            f"const {c.real} sigma[] = {{{', '.join([f'({c.real})NAN'] * len(channels))}}};",
            f"return {c.name}_update_{sensor}_with_sigma(s, z, sigma{c.passes_inputs});",
        ]
        yield function(c.update(sensor), lines)


def _first_step(c: Interface) -> str:
    """Begin again with the first interval known, take the reports so far, and then predict."""
    arguments = "&again, report->z, report->sigma" + ", &report->inputs" * bool(c.inputs)
    lines = [
        f"{c.name}_state again = *s;",
        f"int status = {_call(c, 'restart', '&again.belief, &s->begun, dt')};",
        _unless_failed(c),
        "again.stepped = 1;",
        "for (int i = 0; i < s->reports; i++) {",
        f"    const {c.name}_report *report = &s->report[i];",
        *(
            f"    if (report->sensor == {number}) "
            f"status = {c.name}_update_{sensor}_with_sigma({arguments});"
            for number, sensor in enumerate(c.sensors)
        ),
        f"    {_unless_failed(c)}",
        "}",
        f"status = {c.name}_predict(&again, dt{c.passes_inputs});",
        _unless_failed(c),
        "*s = again;",
        "return status;",
    ]
    parameters = f"{c.name}_state *s, {c.real} dt{c.takes_inputs}"
    return function(f"static int {c.name}_first_step({parameters})", lines)


def _predict(c: Interface) -> Iterator[str]:
    if c.program.replays:
        yield _first_step(c)
    first = f"if (!s->stepped && dt > 0) return {c.name}_first_step(s, dt{c.passes_inputs});"
    lines = [
        *_opening(c),
        *[first] * c.program.replays,
        f"status = {_call(c, 'predict', '&next, &s->belief, dt')};",
        _unless_failed(c),
        "s->belief = next;",
        *["s->time += (double)dt;"] * c.program.timed,
        "return status;",
    ]
    yield function(c.predict(), lines)


def _readers(c: Interface) -> Iterator[str]:
    for field in c.program.fields:
        usual, *others = (machine.bodies[field].lines for machine in c.program.machines.values())
        lines = [f"const {c.name}_belief *now = &s->belief;", "(void)now;"]
        for diffuse in others:
            lines += ["if (s->diffuse) {", *(f"    {line}" for line in diffuse), "    return;", "}"]
        yield function(c.read(field), lines + usual)


def source(c: Interface) -> str:
    functions = "\n".join([*_kernels(c), *_starts(c), *_updates(c), *_predict(c), *_readers(c)])
    return f"""{c.banner}

#include "{c.name}.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN marks a missing channel or a failure: compile this file without -ffast-math."
#endif

{functions}"""
