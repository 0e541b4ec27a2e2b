"""The warnings at the end of a series."""

from ..errors import listing, warn_of
from ..readings.plausibility import report_skipped
from ..results.misfits import CHECK_THE_MODEL, MOST_NAMED, REJECT_THEM, describe_test
from .outcomes import Steps
from .result import SeriesResult
from .series import Series


def failed_steps(result: SeriesResult) -> list[str]:
    """Return a sentence on the steps without an estimate, if there are any."""
    failed = result.status[~result.status["success"]]
    if failed.empty:
        return []
    return [
        f"{len(failed)} of {len(result.times)} steps have no estimate: {listing(failed.index, 3)}. "
        f"The first: {failed['message'].iloc[0]}"
    ]


def _misfits(result: SeriesResult, series: Series) -> list[str]:
    sentences = describe_test(result.goodness_of_fit)
    if series.keeps_suspects:
        suspects = result.meters[result.meters["verdict"] != "ok"]
        names = [
            f"{meter.element_type} {meter.element} ({meter.verdict}, from {meter.since})"
            for meter in suspects.itertuples()
        ]
        sentences.append(f"suspect meters, as in result.meters: {listing(names, MOST_NAMED)}")
        sentences.append(REJECT_THEM)
    if not result.goodness_of_fit.passed:
        sentences.append(CHECK_THE_MODEL)
    return sentences


def _moved_taps(series: Series) -> list[str]:
    """Describe the taps that have moved although they were not said to be unknown."""
    taps = series.taps
    has_moved = series.tap_offsets[:, taps.group].any(axis=0) & ~taps.unknown
    names = [f"{tap.table} {tap.index}" for tap, moved in zip(taps.changers, has_moved) if moved]
    if not names:
        return []
    return [
        f"the readings put the tap of {listing(names, MOST_NAMED)} off the model's position, "
        "and the estimate follows them: see result.tap_pos. "
        "unknown_taps=False takes the model's as true"
    ]


def _model_errors(steps: Steps) -> list[str]:
    """Warn of skipped readings, and then once of failed steps, suspects and a wrong model."""
    noted = [sentences for sentences in steps.model_errors if sentences]
    return list(noted[len(noted) // 2]) if 4 * len(noted) >= len(steps.statuses) else []


def warn_about(result: SeriesResult, series: Series, steps: Steps) -> None:
    """Warn of skipped readings, and then once of failed steps, suspects and a wrong model."""
    measurements = series.measurements
    # The readings of a step without a usable net are reported with that step.
    is_invalid = (result.status["status"] == "invalid").to_numpy()
    placed = result.status["readings"].sum() + is_invalid[series.step[measurements.present]].sum()
    if len(series.step):
        report_skipped(measurements.count, int(placed), measurements.missing)
    warn_of(
        [
            *failed_steps(result),
            *_misfits(result, series),
            *_moved_taps(series),
            *_model_errors(steps),
        ]
    )
