"""From an agent's section of the file to the truth that only the plant is given."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.mpc.rows.stage import StageRows
from meshmpc.plant.world import Equations, Era, Subsystem, Truth, ValueColumn, ValueName
from meshmpc.scenario import schema
from meshmpc.scenario.assembly import Assembly
from meshmpc.scenario.columns import Columns, Delay
from meshmpc.scenario.equations import Equations as Texts
from meshmpc.scenario.equations import Vocabulary, by_signal
from meshmpc.scenario.models import Description
from meshmpc.scenario.ports import with_hidden_states
from meshmpc.scenario.problems import Assignment, CompiledAgent
from meshmpc.scenario.responses import paths_of
from meshmpc.scenario.scope import Scope
from meshmpc.scenario.sections import Range
from meshmpc.scenario.signals import Signals, Source
from meshmpc.scenario.validation import suggestion
from meshmpc.scenario.varying import build_schedule, goes_by_the_clock

_SIDES = ("lower", "upper")


def overlaid(base: schema.Model, changes: schema.Matrices) -> schema.Model:
    keys = ("A", "B", "E", "b", "dead_time")
    given = {key: getattr(changes, key) for key in keys if getattr(changes, key) is not None}
    for key in ("coupling", "input_coupling"):
        given[key] = getattr(base, key) | getattr(changes, key)
    responses = {(r.output, r.input): r for r in (*base.responses, *changes.responses)}
    return base.model_copy(update=given | {"responses": [*responses.values()]})


def compile_plant(given: Assignment, compiled: CompiledAgent) -> tuple[Subsystem, Truth]:
    """The agent's own terms are written again, with the plant's numbers and on its signals."""
    agent, plant, top = given.section, given.section.plant, compiled.terms.place
    model = replace(compiled.model, curves=None)
    if compiled.model.has_nonlinear_equations and not plant.equations:
        plant = plant.model_copy(update={"equations": agent.model.equations})
    place, eras, own = f"{top}.plant", dict(_eras(model, plant)), model.own
    if model.paths:  # it may have more states than the model
        own = with_hidden_states(own, [path.given for path in eras[0].paths])
        eras = {step: replace(era, own=own) for step, era in eras.items()}
    terms = given.scope(own, model.everyone)
    terms.place, terms.for_plant, terms.parameters = place, True, eras[0].physical
    charged = {key: value for key, value in plant.cost if key != "flows" and value is not None}
    given.write(terms, agent.cost.model_copy(update=charged)).write(plant.cost)

    where = f"{place if agent.plant.equations else model.place}.equations"
    formulas, sources = _formulas(plant.equations, "states", eras[0], where)
    measuring = agent.model.outputs if compiled.model.has_nonlinear_outputs else []
    output_formulas = _formulas(measuring, "outputs", eras[0], f"{model.place}.outputs")
    named = [*sources.values(), *(source for era in eras.values() for source in era.sources)]
    delays = [delay for era in eras.values() for delay in era.delays]
    # The true outputs stand where an agent has its biases, so that a measured one can be charged.
    columns = Columns(terms, named, delays, len(own.outputs), ramp=False)
    layout = columns.layout
    outputs = np.eye(layout.size)[layout.bias if own.outputs else layout.x]
    rows = StageRows(**Assembly(terms, columns, outputs).stage_rows())

    if (agent.schedule.steps or agent.schedule.series is not None) and not own.disturbances:
        raise InputError(f"{top}.schedule", own.why("disturbances"))
    schedule = dict(agent.schedule)
    if schedule["series"] is None and not goes_by_the_clock(schedule):
        schedule["steps"] = {0: own.origin["disturbances"].tolist(), **schedule["steps"]}
    part = Subsystem(
        name=own.agent,
        layout=layout,
        inputs=compiled.problem.inputs,
        schedule=build_schedule(
            schedule, len(own.disturbances), f"{top}.schedule", own.why("disturbances"), given.clock
        ),
        valid_readings=own.valid("outputs"),
        valid_disturbances=own.valid("disturbances"),
        rows=replace(rows, inputs=compiled.problem.inputs),
        named=_value_columns(compiled.terms, columns),
        told_of=compiled.problem.layout.input_sources,
        hidden=own.hidden,
    )
    truth = Truth(
        eras={
            step: Era(
                era.dynamics(columns),
                era.outputs(columns)[: len(own.outputs)],
                _equations(formulas, sources, era, era.input_delays, columns, where),
                _equations(
                    *output_formulas, era, era.direct_delays, columns, f"{model.place}.outputs"
                ),
            )
            for step, era in eras.items()
        },
        initial=own.origin["states"]
        if plant.initial is None
        else own.vector("states", plant.initial, f"{place}.initial"),
        noise=_noise(plant.noise, own, f"{place}.noise"),
        sensor_noise=_deviations(own, "outputs", plant.sensor_noise, f"{place}.sensor_noise"),
    )
    return part, truth


def _value_columns(terms: Scope, columns: Columns) -> dict[ValueName, ValueColumn]:
    """The disturbances, and each named value that stands in z with what it is held against."""
    own, starts = terms.own, columns.profile_at
    found = {(own.agent, each.name): ValueColumn(i) for i, each in enumerate(own.disturbances)}
    for name, value in terms.names.items():
        if value.keys <= starts.keys():
            at = {key: len(own.disturbances) + starts[key] + value.number for key in value.keys}
            others = at.get(value.not_below or ""), at.get(value.not_above or "")
            is_overridden = (value.key, value.number) in terms.overrides
            found[name] = ValueColumn(
                at[value.key], value.least, value.most, *others, is_overridden
            )
    return found


def _eras(model: Description, plant: schema.Plant) -> Iterator[tuple[int, Description]]:
    """The truth from step 0 on, and from each change on."""
    place = f"agents.{model.own.agent}.plant"
    changes: list[tuple[int, str, schema.Plant | schema.Change]] = [(0, place, plant)]
    changes += [(c.step, f"{place}.changes[{i}]", c) for i, c in enumerate(plant.changes)]
    era = replace(
        model,
        physical={**model.physical, **plant.parameters} if plant.equations else model.physical,
    )
    for step, where, change in sorted(changes, key=lambda each: each[0]):
        for name in change.parameters.keys() - era.physical.keys():
            cause = "is not among the agent's parameters" + suggestion(name, list(era.physical))
            raise InputError(f"{where}.parameters.{name}", cause)
        for key in schema.MATRICES if plant.equations or model.paths else ():
            if getattr(change, key) not in (None, {}):
                kind = "`equations`" if plant.equations else "`responses`"
                raise InputError(f"{where}.{key}", f"has no effect on a plant of {kind}")
        if change.responses and not model.paths:
            raise InputError(f"{where}.responses", "need a model that is given as responses too")
        paths = {(path.output, path.delay[0]): path for path in era.paths}
        paths |= paths_of(change.responses, era.own, era.everyone, era.file.dt, where)
        shapes = [
            [(p.given.order, p.given.integrating) for p in each]
            for each in (era.paths, paths.values())
        ]
        if change is not plant and shapes[0] != shapes[1]:
            raise InputError(
                f"{where}.responses", "may change the plant's numbers, but add no response or lag"
            )
        physical = {**era.physical, **change.parameters}
        era = replace(
            era,
            given=overlaid(era.given, change),
            paths=[*paths.values()],
            physical=physical,
            place=where,
        )
        yield step, era


def _formulas(
    texts: Texts, kind: str, era: Description, place: str
) -> tuple[list[Expression], dict[str, Source]]:
    """Formulas that the plant works out as they are, and the signals that they name."""
    words, formulas = Vocabulary(era.own, era.everyone, era.physical), []
    sources: dict[str, Source] = {}
    for text, where in by_signal(texts, era.own, kind, place):
        words.check_distinct(place)
        formulas.append(formula := Expression(text))
        try:
            names = sorted(formula.names - era.physical.keys())
        except ExpressionError as error:
            raise InputError(where, str(error)) from None
        sources |= {name: words.source(name, where) for name in names}
        if fault := formula.fault():
            raise InputError(where, fault)
    return formulas, sources


def _equations(
    formulas: list[Expression],
    sources: dict[str, Source],
    era: Description,
    delays: list[Delay],
    columns: Columns,
    place: str,
) -> Equations | None:
    late = dict(delays)
    positions = {name: columns.of(each, late.get(each, 0)) for name, each in sources.items()}
    return Equations(formulas, positions, era.physical, place) if formulas else None


def _noise(given: schema.Noise, own: Signals, place: str) -> Array:
    """The rows of `Truth.noise`."""
    kind, n = f"{given.enters}s", len(own.states)
    if not getattr(own, kind) and given != schema.Noise():
        raise InputError(f"{place}.enters", own.why(kind))
    sides = {side: own.vector(kind, getattr(given, side), f"{place}.{side}") for side in _SIDES}
    result = np.zeros((3, n + len(own.disturbances)))
    part = slice(n) if given.enters == "state" else slice(n, None)
    result[:2, part] = own.range(kind, Range(**sides), place)
    result[2, part] = _deviations(own, kind, given.std, f"{place}.std")
    return result


def _deviations(own: Signals, kind: str, value: object, place: str) -> Array:
    values = own.vector(kind, value, place)
    if (values < 0).any():
        raise InputError(place, "is a standard deviation, so it must not be negative")
    return values
