"""Settings in the terms that missions use, and the plain settings that they stand for.

A task keeps the terms as they were given. It works the plain settings out, and never stores them.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pydantic

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._settings import NonNegative, Positive, SettingGroup, Settings, fold_keys
from cislunar_env.envs.settings.ranges import middle, ranges_in

STANDARD_GRAVITY_M_S2 = 9.80665
SOLAR_PRESSURE_N_M2 = 1361 / 299_792_458  # at 1 au: the solar constant over the speed of light
_LARGEST_IMPULSE_S = 20_000  # beyond any thruster that has flown
_SYMMETRY = 1e-6  # of the correlations: a printed covariance is rounded
_NAVIGATION_ERRORS = "navigation_position_km", "navigation_velocity_m_s"
GAUSSIAN_ERRORS = (
    "insertion_position_km",
    "insertion_velocity_m_s",
    *_NAVIGATION_ERRORS,
    "thrust_magnitude_error",
    "thrust_direction_error_deg",
    "burn_error_m_s",
    "solar_pressure_error",
    "thrust_scale_error",
    "thrust_misalignment_deg",
    "momentum_unload_m_s",
)
_COVARIANCE, _ANOMALIES = "navigation_covariance_km_m_s", "burn_true_anomalies_deg"

if TYPE_CHECKING:
    ThreeSigma = Settings
else:
    _sizes = dict.fromkeys(GAUSSIAN_ERRORS, (NonNegative | None, None))
    ThreeSigma = pydantic.create_model("ThreeSigma", __base__=Settings, **_sizes)


class SpacecraftSettings(SettingGroup):
    """The spacecraft in a mission's own terms. Its mass is taken to be constant in flight.

    Most of these keys stand for a plain setting. If a file gives both, the key here counts, with a
    warning. An override of either replaces the other.

    Attributes:
        mass_kg: The mass. With it, results also give the propellant in kilograms.
        specific_impulse_s: The specific impulse of the thruster.
        thrust_min_n: The weakest force. It stands for `u_min_m_s2`. If it equals the strongest, the
            engine cannot throttle, and fires for a chosen time. Each burn is then an impulse.
        thrust_max_n: The strongest force. It stands for `u_max_m_s2`.
        burn_shortest_s: With impulses, the shortest burn at the weakest force. It stands for
            `burn_min_m_s`.
        burn_longest_s: With impulses, the longest burn at the strongest force. It stands for
            `burn_max_m_s`.
        area_m2: The area that faces the Sun. With `reflectivity`, it stands for
            `solar_pressure_m_s2`.
        reflectivity: The coefficient of reflectivity. It is 1 for a surface that absorbs all light,
            and 2 for a mirror.
    """

    mass_kg: Positive | None = None
    specific_impulse_s: Annotated[float, pydantic.Field(gt=0, le=_LARGEST_IMPULSE_S)] | None = None
    thrust_min_n: NonNegative | None = None
    thrust_max_n: Positive | None = None
    burn_shortest_s: NonNegative | None = None
    burn_longest_s: Positive | None = None
    area_m2: NonNegative | None = None
    reflectivity: Annotated[float, pydantic.Field(gt=0, le=2)] | None = None

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        needs = {
            "mass_kg": ["specific_impulse_s"],
            "specific_impulse_s": ["mass_kg"],
            "thrust_min_n": ["mass_kg"],
            "thrust_max_n": ["mass_kg"],
            "burn_shortest_s": ["thrust_max_n"],
            "burn_longest_s": ["thrust_max_n"],
            "area_m2": ["mass_kg", "reflectivity"],
            "reflectivity": ["area_m2"],
        }
        for key, others in needs.items():
            missing = [other for other in others if getattr(self, other) is None]
            if getattr(self, key) is not None and missing:
                raise InputError(f"{key} needs {' and '.join(missing)}")
        for low, high in (("thrust_min_n", "thrust_max_n"), ("burn_shortest_s", "burn_longest_s")):
            least, most = getattr(self, low), getattr(self, high)
            if least and most and least > most:
                raise InputError(f"{low} ({least:g}) is above {high} ({most:g})")
        return self

    @property
    def cannot_throttle(self) -> bool:
        return self.thrust_max_n is not None and self.thrust_min_n == self.thrust_max_n

    def propellant_kg(self, delta_v_m_s: Any) -> Any:
        """By the rocket equation. The spacecraft must have a mass."""
        assert self.mass_kg and self.specific_impulse_s
        exhaust_m_s = self.specific_impulse_s * STANDARD_GRAVITY_M_S2
        return -self.mass_kg * np.expm1(-delta_v_m_s / exhaust_m_s)


def checked_covariance(rows: Any) -> Array:
    try:
        matrix = np.array(rows, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (6, 6) or not np.isfinite(matrix).all():
        raise InputError(f"{_COVARIANCE} must be six rows of six numbers")
    sigmas = np.sqrt(np.abs(matrix.diagonal())) + 1e-300
    correlations = matrix / sigmas / sigmas[:, None]
    if np.abs(correlations - correlations.T).max() > _SYMMETRY:
        raise InputError(f"{_COVARIANCE} is not symmetric")
    if np.linalg.eigvalsh(correlations).min() <= 0:
        raise InputError(
            f"{_COVARIANCE} is not positive definite, as a covariance must be: check its "
            "signs, and that no correlation reaches 1"
        )
    return matrix


Derived = dict[str, tuple[str, Any]]  # for each plain setting: the term behind it, and its value


def _of_spacecraft(values: Mapping[str, Any]) -> Derived:
    given = {key: values[key] for key in SpacecraftSettings.model_fields if key in values}
    craft, found = SpacecraftSettings(**given), {}
    if craft.mass_kg is None:
        return {}
    weakest_n = craft.thrust_min_n or craft.thrust_max_n or 0.0
    factors = {
        "u_min_m_s2": ("thrust_min_n", 1.0),
        "u_max_m_s2": ("thrust_max_n", 1.0),
        "burn_min_m_s": ("burn_shortest_s", weakest_n),
        "burn_max_m_s": ("burn_longest_s", craft.thrust_max_n or 0.0),
        "solar_pressure_m_s2": ("area_m2", SOLAR_PRESSURE_N_M2 * (craft.reflectivity or 0.0)),
    }
    for key, (term, factor) in factors.items():
        if (value := getattr(craft, term)) is not None:
            found[key] = term, value * factor / craft.mass_kg
    return found


def _three_sigma(values: Mapping[str, Any]) -> dict[str, float]:
    table = values.get("three_sigma") or {}
    if not isinstance(table, Mapping | Settings):
        raise InputError(f"three_sigma is a table of the settings {', '.join(GAUSSIAN_ERRORS)}")
    try:
        return ThreeSigma(**dict(table)).plain()
    except InputError as error:
        raise InputError(f"three_sigma: {error}") from None


def derived_settings(values: Mapping[str, Any]) -> Derived:
    """The plain settings that the terms among a task's flat `values` stand for."""
    found = _of_spacecraft(values)
    found |= {key: (f"three_sigma.{key}", size / 3) for key, size in _three_sigma(values).items()}
    for key, ends in ranges_in(values).items():
        if key in found:
            raise InputError(
                f"{found[key][0]} and a range for {key} contradict each other: give one"
            )
        found[key] = f"ranges.{key}", middle(key, *ends)
    if values.get(_COVARIANCE) is not None:
        variances = checked_covariance(values[_COVARIANCE]).diagonal().reshape(2, 3)
        for key, own in zip(_NAVIGATION_ERRORS, variances, strict=True):
            if key in found:
                raise InputError(
                    f"{found[key][0]} and {_COVARIANCE} contradict each other: give only one"
                )
            found[key] = _COVARIANCE, float(np.sqrt(own.mean()))
    if isinstance(anomalies := values.get(_ANOMALIES), list | tuple | np.ndarray):
        found["steps_per_revolution"] = _ANOMALIES, max(len(anomalies), 1)
    return found


def with_derived(values: Mapping[str, Any]) -> dict[str, Any]:
    """A task's flat values, and the plain settings that its terms stand for."""
    derived = derived_settings(values)
    for key, (term, value) in derived.items():
        if key in values and values[key] != value:
            raise InputError(f"{key} and {term} contradict each other: give only one")
    is_impulsive = str(values.get("actuator")).strip().lower() == "impulse"
    has_limit = "burn_max_m_s" in derived or "burn_max_m_s" in values
    if is_impulsive and "u_max_m_s2" in derived and not has_limit:
        raise InputError("with impulses, thrust_max_n needs burn_longest_s, which bounds a burn")
    for term in ("burn_shortest_s", "burn_longest_s"):
        if not is_impulsive and values.get(term) is not None:
            raise InputError(f'{term} needs actuator = "impulse"')
    return {**values, **{key: value for key, (_, value) in derived.items()}}


def _restated(changes: Mapping[str, Any]) -> dict[str, Any]:
    """The plain settings that these changes give, with None for those that they give by a term."""
    by_terms = [*_three_sigma(changes), *ranges_in(changes)]
    if changes.get(_COVARIANCE) is not None:
        by_terms += _NAVIGATION_ERRORS
    return dict.fromkeys(by_terms) | dict(changes)


def _without_replaced_terms(
    values: Mapping[str, Any], changes: Mapping[str, Any]
) -> dict[str, Any]:
    """The values with their derived settings, and without any term that a change contradicts."""
    kept = dict(values)
    three_sigma, ranges = _three_sigma(values), ranges_in(values)
    restated = _restated(changes)
    for key, (term, value) in derived_settings(values).items():
        kept[key] = value  # a term may stand for several settings, and only one may change
        if key in ranges:  # even its own median replaces a range
            if key in restated:
                del ranges[key]
        elif restated.get(key, value) != value and term not in changes:
            if three_sigma.pop(key, None) is None:
                kept[term] = None
            if term == "area_m2":
                kept["reflectivity"] = None
    return kept | {"three_sigma": three_sigma or None, "ranges": ranges or None}


def changed(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Flat values with changes. A change replaces whatever else stated the same setting.

    For example, a change of `u_max_m_s2` removes `thrust_max_n`, and the other way round.
    """
    kept = _without_replaced_terms(values, changes)
    merged = kept | dict(changes)
    for table in ("three_sigma", "ranges"):  # each changes only the errors that it names
        if isinstance(changes.get(table), Mapping):
            merged[table] = (kept[table] or {}) | fold_keys(changes[table])
    # The settings that the remaining terms stand for are worked out again later.
    stale = derived_settings(merged).keys() - changes.keys()
    return {key: value for key, value in merged.items() if key not in stale}
