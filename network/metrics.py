"""`/metrics`, for Prometheus. Figures are read when they are asked for, so there is no registry of the process."""

from collections.abc import Iterable, Mapping

from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"keytide_{name}", meaning, value)


def gauges(name: str, meaning: str, values: Iterable[tuple[dict[str, str], float]]) -> Metric:
    """One for each set of labels. Of those that share one, the least counts."""
    family = GaugeMetricFamily(f"keytide_{name}", meaning)
    least = {tuple(labels.items()): value for labels, value in sorted(values, key=lambda pair: -pair[1])}
    for labels, value in least.items():
        family.add_sample(family.name, dict(labels), float(value))
    return family


def counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"keytide_{name}", meaning, value)


def counter_by(label: str, name: str, meaning: str, values: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"keytide_{name}", meaning, labels=[label])
    for kind, value in values.items():
        family.add_metric([kind], value)
    return family


class _Reading(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics


def metrics_response(metrics: Iterable[Metric]) -> web.Response:
    headers = {"Content-Type": _CONTENT_TYPE, "Cache-Control": "no-store"}
    return web.Response(body=generate_latest(_Reading(metrics)), headers=headers)
