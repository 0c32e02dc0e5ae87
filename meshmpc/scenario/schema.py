"""The keys of a scenario file. Shapes and cross-references are checked as agents are built."""

from math import isclose
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    WrapValidator,
    model_validator,
)

from meshmpc.protocols.settings import (
    AdmmSettings,
    DeploymentSettings,
    GradientSettings,
    PaperSettings,
    RobustSettings,
)
from meshmpc.scenario.clock import read_moment, read_zone
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.owners.keys import Border, Owner
from meshmpc.scenario.sections import (
    Input,
    Name,
    Range,
    ScheduleKeys,
    Section,
    Signal,
    Step,
    listed,
)
from meshmpc.scenario.terms.combinations import FlowKeys, SquareKeys
from meshmpc.scenario.terms.formulas import FormulaKeys
from meshmpc.scenario.terms.inputs import InputLimitKeys
from meshmpc.scenario.terms.limits import LimitKeys, PenaltyKeys
from meshmpc.scenario.terms.meter import MeterKeys
from meshmpc.scenario.terms.moves import MoveKeys
from meshmpc.scenario.terms.peak import PeakKeys
from meshmpc.scenario.terms.price import PriceKeys
from meshmpc.scenario.terms.shared import SharedLimit
from meshmpc.scenario.terms.switching import ExclusiveKeys
from meshmpc.scenario.terms.tracking import TrackingKeys

FORMAT = 1
MAX_HORIZON = 1000
MAX_AGENTS = 20_000
TIME_UNITS = (1e-3, 1, 60, 3600, 86400)  # in seconds, that dt may be in
MATRICES = ("A", "B", "E", "b", "coupling", "input_coupling")


def _equations(given: Any) -> Any:
    """A formula may be a bare number, and a list of one may be its formula alone."""
    formulas = given if isinstance(given, dict) else dict(enumerate(listed(given)))
    if len(formulas) > 200:
        raise ValueError("has more than the limit of 200 formulas")
    for key, formula in formulas.items():
        if isinstance(formula, bool) or not isinstance(formula, str | int | float):
            raise ValueError(f"[{key}] must be a formula, such as level + 0.1 * pump")
    texts = {str(key): str(formula) for key, formula in formulas.items()}
    return texts if isinstance(given, dict) else list(texts.values())


Equations = Annotated[list[str] | dict[Name, str], BeforeValidator(_equations)]


class Response(Section):
    """gain e^(-dead_time s) / Π (T s + 1), over the time constants T. `integrating` adds 1/s."""

    output: Name
    input: Name
    """An own input or disturbance, or a neighbour's input as AGENT.INPUT."""
    gain: Numbers = None
    time_constants: Annotated[list[Numbers], BeforeValidator(listed), Field(max_length=20)] = []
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

    equations: Equations = []
    """In place of the matrices: a formula for each state's next value, or its derivative."""
    outputs: Equations = []
    """In place of C and D: a formula for each output."""
    C: Numbers = None
    """The outputs are C x + D u. Left out: every state is measured."""
    D: Numbers = None
    operating_point: OperatingPoint | None = None
    spread: Spread | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "Model":
        for formulas, keys in (("equations", MATRICES), ("outputs", ("C", "D"))):
            for key in keys if getattr(self, formulas) else ():
                if getattr(self, key) not in (None, {}):
                    raise ValueError(f"has both `{formulas}` and `{key}`; give only one of them")
        return self


class Cost(SquareKeys, TrackingKeys, MoveKeys, PriceKeys, FormulaKeys, PenaltyKeys):
    """Each base is one term, with its keys. Stored policies have their weights in this order."""


class Limits(InputLimitKeys, LimitKeys, ExclusiveKeys):
    """Each base is one term, with its keys."""


class Meter(MeterKeys, PeakKeys):
    """A sum of signals, with what it costs and its limits. Each base is one term."""


class Noise(Range):
    """Uniform between the two ends, plus Gaussian with `std`; drawn anew each step."""

    std: Numbers = None
    enters: Literal["state", "disturbance"] = "state"


class Charge(FlowKeys):
    """What the plant charges, where that differs from the agent's cost."""

    Q: Numbers = None
    R: Numbers = None
    violation: Numbers = None


class Change(Matrices):
    """From this step of a training run or a service on, the plant is different."""

    step: Step
    parameters: dict[Name, float] = {}


class Plant(Matrices):
    """The truth, for the simulator. A key left out equals the model's."""

    parameters: dict[Name, float] = {}
    equations: Equations = []
    """In place of the matrices: a formula for each state's derivative, or its next value."""
    noise: Noise = Noise()
    sensor_noise: Numbers = None
    """The standard deviation of each measurement."""
    initial: Numbers = None
    cost: Charge = Charge()
    changes: list[Change] = Field(default=[], max_length=100)


class Point(Section):
    """A topic, a node, a register or an object. Its signal is scale * value + offset."""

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


def _forecast_points(given: Any, handler: Any) -> Any:
    """An error then names the one form that was meant."""
    form = dict[Name, PointLike] if isinstance(given, dict) else list[PointLike | None]
    return TypeAdapter(form).validate_python(given)


ForecastPoints = Annotated[
    list[PointLike | None] | dict[Name, PointLike], WrapValidator(_forecast_points)
]


class Points(Section):
    """The address of each signal, in order."""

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
    forecasts: ForecastPoints = []
    """For each disturbance; or by name, for any value that may vary, such as grid.buy."""
    cost: PointLike | None = None
    """What the last step cost, which learning takes in place of the scenario's cost."""
    bill: PointLike | None = None
    """A running total, whose rise learning takes in place of what prices and meters charge."""


class Equipment(Section):
    """Real equipment in place of the simulator, for `serve`."""

    url: str
    """mqtt://, mqtts://, opc.tcp://, modbus:// or bacnet://."""
    credentials: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")] | None = None
    """A NAME, whose credentials are in the environment as MESHMPC_EQUIPMENT_NAME_USERNAME etc."""
    max_age: Annotated[float, Field(gt=0)] | None = None
    """Seconds after which a value is stale. Left out: two periods."""
    heartbeat: PointLike | None = None
    """It gets a number that rises at every step, for as long as the service is in control."""
    client_id_prefix: Annotated[str, Field(pattern=r"^[!-~]{1,100}$")] | None = None
    """How the MQTT client id begins. Each link adds eight digits of its own. Left out: meshmpc."""
    device: Annotated[int, Field(ge=0, le=255)] | None = None
    """The Modbus device id of each point that names none. Left out: 1."""
    priority: Annotated[int, Field(ge=1, le=16)] | None = None
    """The BACnet priority of each written point that names none. Left out: 12."""


class Estimator(Section):
    """A Kalman filter. The noises are standard deviations, whose ratios set its gain."""

    sensor_noise: Numbers = None
    process_noise: Numbers = None
    """On each state, in one step."""
    drift: Numbers = None
    """In one step, of the change that the bias makes to each output over the horizon."""
    bias: bool = True
    """Whether to estimate a bias for each output, so that there is no steady offset."""


class Agent(Section):
    """One subsystem: what its agent believes and wants, and what is true of it."""

    model: Model = Model()
    """Left out for an agent that `meshmpc fit` is to give one."""
    depends_on: list[Name] = []
    """The neighbours whose inputs `fit` looks at. They are neighbours, whatever it finds."""
    cost: Cost = Cost()
    limits: Limits = Limits()
    meters: dict[Name, Meter] = Field(default={}, max_length=100)
    estimator: Estimator | None = None
    plant: Plant = Plant()
    parameters: dict[Name, float] = Field(default={}, max_length=200)
    """Named quantities that formulas use, with the agent's first guesses."""
    schedule: ScheduleKeys = ScheduleKeys()
    states: list[Signal] | None = None
    inputs: list[Input] | None = None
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
        return self.model.A is not None or bool(self.model.responses or self.model.equations)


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
    gradient: GradientSettings = GradientSettings()


class Common(Section):
    """The top level's keys that hold for every agent."""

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
    timezone: Annotated[str, AfterValidator(read_zone)] | None = None
    """Such as Europe/Berlin: of times of day, billing periods, and timestamps that name none."""
    start: Annotated[str, BeforeValidator(read_moment)] | None = None
    """The moment of step 0 in a simulation. With equipment, the clock says what time it is."""
    coupling_hold: Literal["held", "ramp"] = "held"
    """In continuous time: whether neighbours' states stand still over a step, or move linearly."""
    deployment: DeploymentSettings = DeploymentSettings()
    learning: Learning = Learning()

    @property
    def step_seconds(self) -> float | None:
        """How long a step lasts. Where dt is in minutes or hours, the period has it in seconds."""
        dt, period = self.dt, self.deployment.period
        agrees = period and dt and any(isclose(period, dt * unit) for unit in TIME_UNITS)
        return period if agrees else dt or period


class ScenarioFile(Common):
    """A meshmpc scenario: a network of coupled systems and how to control it."""

    agents: dict[Name, Agent] = Field(default={}, max_length=MAX_AGENTS)
    network: Network | None = None
    shared_limits: list[SharedLimit] = Field(default=[], max_length=500)
    meters: dict[Name, Meter] = Field(default={}, max_length=5000)
    """Sums over several agents. The agent of the first member plans for each."""
    simulation: Simulation = Simulation()
    solver: AdmmSettings = AdmmSettings()
    owners: dict[Name, Owner] = Field(default={}, max_length=1000)
    """The parties that each run a service of their own. `meshmpc split` writes their files."""
    owner: Name | None = None
    """Whose file this is. Left out: it is the whole scenario."""
    border: Border = Border()
    equipment: Equipment | None = None
