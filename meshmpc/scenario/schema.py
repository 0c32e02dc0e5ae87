"""The keys of a scenario file. Shapes and cross-references are checked as agents are built."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WrapValidator,
    model_validator,
)

from meshmpc.protocols.settings import (
    AdmmSettings,
    DeploymentSettings,
    PaperSettings,
    RobustSettings,
)
from meshmpc.scenario.numbers import Numbers, read_numbers

FORMAT = 1
MAX_HORIZON = 1000
MAX_AGENTS = 20_000


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError("a name must be printable text, and not empty")
    return name


Name = Annotated[str, Field(max_length=100), AfterValidator(_printable)]
Step = Annotated[int, Field(ge=0, le=10**12)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _empty_is_left_out(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}


class Range(Section):
    lower: Numbers = None
    upper: Numbers = None


class Schedule(Section):
    """The known disturbances over time."""

    steps: dict[Step, Numbers] = {}
    """From each of these steps on, these values. Before the first, the operating point or zero."""
    series: Numbers = None
    """Instead of `steps`: one row for each step."""
    repeat: Annotated[Step, Field(ge=1)] | None = None
    forecast: bool = False
    """Whether the agent sees ahead over its horizon. Otherwise it holds the present value."""


class Profile(Schedule):
    """A set-point, a limit or a price over time."""

    forecast: bool = True


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple | np.ndarray) else [value]


def _varying(value: Any) -> Any:
    if isinstance(value, Mapping) and "file" not in value:
        return Profile.model_validate(value).model_dump(exclude_defaults=True)
    return read_numbers(value)


Varying = Annotated[Any, PlainValidator(_varying, json_schema_input_type=Numbers | Profile)]


class VaryingRange(Section):
    lower: Varying = None
    upper: Varying = None


class Signal(Section):
    """A name and a unit, for errors, reports and metrics."""

    name: Name
    unit: str = Field(default="", max_length=40)
    range: Numbers = None
    """The lowest and the highest reading that can be true. One outside counts as missing."""

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str | int) else data


class Response(Section):
    """gain e^(-dead_time s) / Π (T s + 1), over the time constants T. `integrating` adds 1/s."""

    output: Name
    input: Name
    """An own input or disturbance, or a neighbour's input as AGENT.INPUT."""
    gain: Numbers = None
    time_constants: Annotated[list[Numbers], BeforeValidator(_listed), Field(max_length=20)] = []
    dead_time: float = 0.0
    integrating: bool = False
    numerator: list[float] = Field(default=[], max_length=20)
    """With `denominator`, in place of the gain and time constants: highest power first."""
    denominator: list[float] = Field(default=[], max_length=21)

    @model_validator(mode="after")
    def _one_form(self) -> "Response":
        if not (self.numerator or self.denominator):
            if self.gain is None:
                raise ValueError("needs a `gain`")
        elif self.gain is not None or self.time_constants or self.integrating:
            raise ValueError("has a `numerator` or `denominator`, so it takes no gain or lags")
        elif not (0 < len(self.numerator) < len(self.denominator) and self.denominator[0]):
            raise ValueError("needs a `numerator` of lower degree than its `denominator`")
        return self

    @property
    def order(self) -> int:
        """Its states, but for an integrator."""
        return len(self.time_constants) + len(self.denominator[1:])


class OperatingPoint(Section):
    """The model acts on deviations from these values. Set-points and starts default to them."""

    state: Numbers = None
    input: Numbers = None
    disturbance: Numbers = None
    output: Numbers = None


class Matrices(Section):
    """x+ (or dx/dt) = A x + B u + Σ coupling[j] x_j + Σ input_coupling[j] u_j + E d + b.

    Entries may be formulas.
    """

    A: Numbers = None
    B: Numbers = None
    E: Numbers = None
    b: Numbers = None
    coupling: dict[Name, Numbers] = {}
    input_coupling: dict[Name, Numbers] = {}
    dead_time: Numbers = None
    """Of each own input, in the unit of dt. It need not be a whole number of steps."""
    responses: list[Response] = Field(default=[], max_length=500)
    """In place of the matrices."""


class Spread(Section):
    """A uniform distribution of models: what is added to each entry. For scenario MPC."""

    A: Range | None = None
    B: Range | None = None
    E: Range | None = None
    b: Range | None = None
    coupling: dict[Name, Range] = {}
    input_coupling: dict[Name, Range] = {}
    parameters: dict[Name, Range] = {}


class Model(Matrices):
    """What the agent believes."""

    C: Numbers = None
    """The outputs are C x + D u. Left out: every state is measured."""
    D: Numbers = None
    operating_point: OperatingPoint | None = None
    spread: Spread | None = None


class Combination(Section):
    """A linear combination of the agent's signals and its neighbours' states and inputs."""

    state: Numbers = None
    input: Numbers = None
    disturbance: Numbers = None
    neighbours: dict[Name, Numbers] = {}
    neighbour_inputs: dict[Name, Numbers] = {}


class Term(Combination):
    """weight · (combination - target)² in the stage cost; under `flows`, weight · |...|."""

    weight: float = Field(ge=0)
    target: float = 0.0


class CoupledLimit(Combination):
    """A soft limit on a combination: one face, or two, of a polytope."""

    name: Name | None = None
    lower: Varying = None
    upper: Varying = None
    violation: float = Field(gt=0)


class Setpoint(Section):
    """The set-points are state + state_per_disturbance d, and likewise for the input."""

    state: Varying = None
    input: Varying = None
    output: Varying = None
    state_per_disturbance: Numbers = None
    input_per_disturbance: Numbers = None


class InitialCost(Section):
    constant: float = 0.0
    linear: Numbers = None
    quadratic: Numbers = None


class Cost(Section):
    Q: Numbers = None
    R: Numbers = None
    output: Numbers = None
    """The weight on the outputs' errors."""
    move: Numbers = None
    """The weight on the change of the input from one step to the next."""
    price: Varying = None
    """Of one unit of each input, for one step."""
    violation: Numbers = None
    """The price of one unit of each state, or else each output, outside its limits."""
    output_violation: Numbers = None
    """The outputs' price, where states have limits too."""
    terminal: Numbers = None
    """A weight on the last predicted state, or `riccati`."""
    linear: Numbers = None
    """The paper's f: a linear stage cost in (x, u). The plant does not charge it."""
    initial: InitialCost = InitialCost()
    setpoint: Setpoint = Setpoint()
    terms: list[Term] = Field(default=[], max_length=500)


class Limits(Section):
    state: VaryingRange = VaryingRange()
    """Soft."""
    output: VaryingRange = VaryingRange()
    """Soft."""
    input: VaryingRange = VaryingRange()
    """Hard."""
    rate: Range = Range()
    """Hard: the change of the input over one step."""
    coupled: list[CoupledLimit] = Field(default=[], max_length=500)
    safe_input: Numbers = None
    """Applied when nothing better is known. Left out: the allowed input nearest to zero."""
    initial_input: Numbers = None
    """In force when control starts. Left out: the operating point's, or the safe input."""


class Noise(Range):
    """Uniform between the two ends, plus Gaussian with `std`; drawn anew each step."""

    std: Numbers = None
    enters: Literal["state", "disturbance"] = "state"


class Charge(Section):
    """What the plant charges, where that differs from the agent's cost."""

    Q: Numbers = None
    R: Numbers = None
    violation: Numbers = None
    flows: list[Term] = Field(default=[], max_length=500)


class Change(Matrices):
    """From this step of a training run or a service on, the plant is different."""

    step: Step
    parameters: dict[Name, float] = {}


class Plant(Matrices):
    """The truth, for the simulator. A key left out equals the model's."""

    parameters: dict[Name, float] = {}
    equations: list[str] = Field(default=[], max_length=200)
    """In place of the matrices: a formula for each state's derivative, or its next value."""
    noise: Noise = Noise()
    sensor_noise: Numbers = None
    """The standard deviation of each measurement."""
    initial: Numbers = None
    cost: Charge = Charge()
    changes: list[Change] = Field(default=[], max_length=100)


class Point(Section):
    """A topic or a node. Its signal is scale * value + offset."""

    address: str
    field: Annotated[str, Field(min_length=1)] | None = None
    """Of a JSON message, such as sensors.level; or an array's index."""
    scale: float = 1.0
    offset: float = 0.0
    on_change: bool | None = None
    """It is sent only when it changes, so its last value holds. The default, for a switch."""
    quality: Literal["ua", "da"] | None = None
    """Whether a quality of 0 is good, as in OPC UA, or bad, as in OPC DA."""
    tolerance: Annotated[float, Field(ge=0)] | None = None
    """By which an input's read-back may differ from its command. Left out: 1% of its range."""


def _point(given: Any, handler: Any) -> Any:
    """An address alone stays as it was written. An error then names the one form that was meant."""
    if isinstance(given, str | int) and not isinstance(given, bool):
        return str(given)
    return given if isinstance(given, Point) else Point.model_validate(given)


PointLike = Annotated[str | Point, WrapValidator(_point)]


class Points(Section):
    """The topic or node of each signal, in order."""

    states: list[PointLike] = []
    outputs: list[PointLike] = []
    inputs: list[PointLike] = []
    disturbances: list[PointLike | None] = []
    readback: list[PointLike | None] = []
    """For each input: what was really applied."""
    manual: list[PointLike | None] = []
    """For each input: a switch that is not zero while the service must leave it alone."""
    prices: list[PointLike | None] = []
    """For each input: its price, now or over time."""
    forecasts: list[PointLike | None] = []
    """For each disturbance."""


class Equipment(Section):
    """Real equipment in place of the simulator, for `serve`."""

    url: str
    """mqtt://, mqtts:// or opc.tcp://."""
    credentials: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")] | None = None
    """A NAME, whose credentials are in the environment as MESHMPC_EQUIPMENT_NAME_USERNAME etc."""
    max_age: Annotated[float, Field(gt=0)] | None = None
    """Seconds after which a value is stale. Left out: two periods."""
    heartbeat: PointLike | None = None
    """It gets a number that rises at every step, for as long as the service is in control."""


class Estimator(Section):
    """A Kalman filter. The noises are standard deviations, whose ratios set its gain."""

    sensor_noise: Numbers = None
    process_noise: Numbers = None
    """On each state, in one step."""
    drift: Numbers = None
    """In one step, of the change that the bias makes to each output over the horizon."""
    bias: bool = True
    """Whether to estimate a bias for each output, so that there is no steady offset."""


class SharedLimit(VaryingRange):
    """A hard limit on a weighted sum of applied inputs. The first agent listed plans for it."""

    name: Name | None = None
    inputs: dict[Name, Numbers] = Field(min_length=1)

    @property
    def holder(self) -> str:
        return next(iter(self.inputs))


class Agent(Section):
    model: Model = Model()
    """Left out for an agent that `meshmpc fit` is to give one."""
    depends_on: list[Name] = []
    """The neighbours whose inputs `fit` looks at. They are neighbours, whatever it finds."""
    cost: Cost = Cost()
    limits: Limits = Limits()
    estimator: Estimator | None = None
    plant: Plant = Plant()
    parameters: dict[Name, float] = Field(default={}, max_length=200)
    """Physical quantities that the model's formulas use, with the agent's first guesses."""
    schedule: Schedule = Schedule()
    states: list[Signal] | None = None
    inputs: list[Signal] | None = None
    outputs: list[Signal] | None = None
    disturbances: list[Signal] | None = None
    learn: list[str] | None = None
    bounds: dict[str, Range] = {}
    node: str | None = None
    """Pins the agent to the Ray node with this custom resource or IP address."""
    points: Points | None = None
    equipment: Equipment | None = None
    """Its own site's, in place of the scenario's. That link runs on the agent's node."""

    @property
    def has_model(self) -> bool:
        return self.model.A is not None or bool(self.model.responses)


class Network(Section):
    """Like agents, named 1, 2, ... In `agent`, the name `neighbour` stands for each neighbour."""

    shape: Literal["chain", "ring", "grid", "edges"]
    size: Annotated[int, Field(ge=1, le=MAX_AGENTS)] | None = None
    rows: Annotated[int, Field(ge=1, le=MAX_AGENTS)] | None = None
    columns: Annotated[int, Field(ge=1, le=MAX_AGENTS)] | None = None
    edges: list[tuple[Name, Name]] = Field(default=[], max_length=10 * MAX_AGENTS)
    one_way: bool = False
    """The first agent of each edge affects the second, and not the reverse."""
    agent: Agent


class Simulation(Section):
    episode_steps: int = Field(default=100, ge=1, le=1_000_000)
    episodic: bool = False
    """Whether training goes back to the initial state after each episode."""
    common_noise: bool = False
    """One draw for all agents, in place of one each."""
    disturbance_lead: int = Field(default=0, ge=0, le=1)
    """With 1, the plant moves from step t under the disturbance of step t + 1."""


class Learning(Section):
    learn: list[str] | None = None
    """The blocks that agents learn, unless an agent has a list of its own."""
    paper: PaperSettings = PaperSettings()
    robust: RobustSettings = RobustSettings()


class ScenarioFile(Section):
    """A meshmpc scenario: a network of coupled linear systems and how to control it."""

    format: int = Field(default=FORMAT, ge=1)
    name: Name = "scenario"
    description: str = ""
    horizon: int = Field(ge=1, le=MAX_HORIZON)
    control_horizon: Annotated[int, Field(ge=1)] | None = None
    """Each plan moves the inputs at so many stages, and then holds them."""
    discount: float = Field(default=1.0, gt=0, le=1)
    time: Literal["discrete", "continuous"] = "discrete"
    dt: Annotated[float, Field(gt=0)] | None = None
    """Seconds between steps. Needed for continuous time."""
    coupling_hold: Literal["held", "ramp"] = "held"
    """In continuous time: whether neighbours' states stand still over a step, or move linearly."""
    agents: dict[Name, Agent] = Field(default={}, max_length=MAX_AGENTS)
    network: Network | None = None
    shared_limits: list[SharedLimit] = Field(default=[], max_length=500)
    simulation: Simulation = Simulation()
    solver: AdmmSettings = AdmmSettings()
    deployment: DeploymentSettings = DeploymentSettings()
    learning: Learning = Learning()
    equipment: Equipment | None = None
