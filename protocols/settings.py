"""The settings of the protocols. These are sections of the scenario file as they stand."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar

from annotated_types import Ge, Gt, Interval

Count = Annotated[int, Interval(ge=1, le=1_000_000)]
Positive = Annotated[float, Gt(0)]
Share = Annotated[float, Interval(ge=0, le=1)]


class Section:
    __pydantic_config__: ClassVar[dict[str, object]] = {"extra": "forbid", "allow_inf_nan": False}


@dataclass(frozen=True)
class AdmmSettings(Section):
    """ADMM runs to `tolerance`, or for exactly `iterations` if that is given."""

    tolerance: Positive = 1e-6
    max_iterations: Count = 5000
    iterations: Count | None = None
    penalty: Positive | None = None  # one fixed ρ, in place of the automatic choice
    backend: str = "auto"


@dataclass(frozen=True)
class DeploymentSettings(Section):
    """ADMM runs to `tolerance`, or for `iterations` if that is given; never past the deadline."""

    tolerance: Positive = 5e-3
    iterations: Count | None = None
    period: Annotated[float, Interval(ge=0.001, le=86_400)] | None = None  # seconds; else dt


@dataclass(frozen=True)
class PaperSettings(Section):
    """The published recipe. The defaults are those of the paper's first example."""

    rate: Positive = 6e-5
    rate_decay: Share = 0.9996
    rate_factors: dict[str, Annotated[float, Ge(0)]] = field(default_factory=dict)  # by block
    exploration: Share = 0.7
    exploration_decay: Share = 0.99
    exploration_size: Annotated[float, Ge(0)] = 1.0
    update_every: Count = 2
    memory: Count = 100
    sample: Count = 15
    newest: Annotated[int, Ge(0)] = 10
    iterations: Count | None = None  # a fixed ADMM count
    penalty: Positive | None = None
    consensus_rounds: Count | None = None  # average consensus, in place of exact sums


@dataclass(frozen=True)
class GradientSettings(Section):
    """How much the trials of the policy gradient recipe may cost."""

    budget: Positive = 3.0  # as in the robust recipe


@dataclass(frozen=True)
class RobustSettings(Section):
    """Switches for the parts of the robust recipe, and how much its trials may cost."""

    identification: bool = True
    margins: bool = True
    q_learning: bool = True
    rehearsal: bool = True
    guards: bool = True
    terminal: bool = True
    budget: Positive = 3.0  # above the start's cost, in units of one of its trials


RecipeSettings = PaperSettings | GradientSettings | RobustSettings
