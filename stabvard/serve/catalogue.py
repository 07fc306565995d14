"""Every metric family. The names are API: add to them, and never change one."""

from stabvard.alerts.mask import MaskRule
from stabvard.channel.spec import ChannelSpec
from stabvard.stats.powerlaw import ALPHAS

FAMILIES = {
    "sigma_y": "Deviation of fractional frequency, corrected for known bias.",
    "sigma_y_lower": "Lower confidence bound of stabvard_sigma_y.",
    "sigma_y_upper": "Upper confidence bound of stabvard_sigma_y.",
    "sigma_x_seconds": "Time deviation.",
    "sigma_x_lower_seconds": "Lower confidence bound of the time deviation.",
    "sigma_x_upper_seconds": "Upper confidence bound of the time deviation.",
    "time_error_seconds": "Maximum or RMS time interval error.",
    "edf": "Equivalent degrees of freedom of the variance.",
    "edf_from_scatter": "1 where the record's own scatter has lowered the edf below the model's.",
    "bias_ratio": "Expected raw variance over the true one, where a correction applies.",
    "unresolved": "1 where a three-cornered hat cannot tell this clock from the other two.",
    "noise_alpha": "Exponent of the noise that dominates the Allan variance at this tau.",
    "noise_level": "Fitted h_alpha of S_y(f) = sum of h_alpha f^alpha.",
    "noise_model_tau_seconds": "The first and last tau of the noise model, if it does not fit all.",
    "line_period_seconds": "Period of a periodic disturbance; rank 1 is the strongest.",
    "line_amplitude_ratio": "Its peak fractional frequency.",
    "line_amplitude_uncertainty_ratio": "Standard uncertainty of its amplitude.",
    "frequency_offset_ratio": "Mean fractional frequency over the window.",
    "frequency_offset_uncertainty_ratio": "Standard uncertainty of the frequency offset.",
    "frequency_drift_per_day": "Change of fractional frequency in a day.",
    "frequency_drift_uncertainty_per_day": "Standard uncertainty of the drift.",
    "window_fill_ratio": "Share of the window's slots that hold a sample.",
    "mask_limit": "A mask alert's limit, in the unit of its estimator.",
    "alert_firing": "1 while the alert fires.",
    "alert_has_data": "0 while there is not enough data for the alert to tell.",
    "channel_up": "1 if a sample came within stale_after.",
    "channel_warning": "1 if the set-up makes the numbers doubtful; the log and the API say why.",
    "last_sample_timestamp_seconds": "When the last sample was accepted.",
    "samples_total": "Samples accepted.",
    "missing_samples_total": "Slots that were left empty.",
    "rejected_samples_total": "Lines, messages or readings that were not accepted.",
    "outliers_total": "Outliers found in the frequency data.",
    "breaks_total": "Breaks in the phase, such as a counter's restart.",
    "channel_errors_total": "Internal errors in this channel; the log has each.",
    "source_up": "1 while the source is connected.",
    "source_failures_total": "Connections that failed or were lost.",
    "source_rejected_messages_total": "Messages for which no channel could be made.",
    "store_up": "0 while samples cannot be written to disk.",
    "store_errors_total": "Commits that failed.",
    "store_unsaved_samples": "Slots that wait in memory for the disk to work again.",
    "store_dropped_samples_total": "Slots that left retention before they could be written.",
    "store_size_bytes": "Size of the database and its log.",
    "config_reload_successful": "0 if the last reload was refused.",
    "http_refused_requests_total": "Requests that were too long or malformed.",
    "build_info": "Always 1; the version is the label.",
}
_HEALTH_SERIES = 12
_TREND_SERIES = 5


def most_series(channel: ChannelSpec) -> int:
    """How many series a channel exports at most, with full windows and clean, textbook input."""
    options = channel.options
    count = _HEALTH_SERIES + 2 * len(channel.rules)
    count += sum(len(r.limits) for r in channel.rules.values() if isinstance(r, MaskRule))
    for length in channel.windows.values():
        taus: set[int] = set()
        for estimator in options.estimators:
            factors = options.factors(estimator, length)
            taus.update(factors)
            corrected = estimator.biased or options.remove_drift
            count += len(factors) * (1 if estimator.quantity == "time_error" else 4 + corrected)
        count += len(taus) + _TREND_SERIES + len(ALPHAS)
    return count
