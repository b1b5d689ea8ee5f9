"""One job of afdm-eval."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import torch
from omegaconf import DictConfig

from afdm_torch.cli.build import construct, section, target_of
from afdm_torch.cli.data import build_source
from afdm_torch.cli.receivers import build_receivers, entries_of, receiver_labels
from afdm_torch.cli.report import Report
from afdm_torch.core.errors import InputError, check_flag, check_number, under_key
from afdm_torch.core.seeding import seeded_weights
from afdm_torch.evaluation.metrics import Metric
from afdm_torch.evaluation.monte_carlo import Evaluation
from afdm_torch.evaluation.results import Results
from afdm_torch.evaluation.tally import StopRule


def run(config: DictConfig, folder: Path) -> None:
    """Evaluate the receivers, and write the results into `folder`."""
    with under_key("stop"):
        stop = construct(StopRule, section(config, "stop"))
    target = check_number("target", config.target, 1e-15, 0.5)
    device = _device(config.device)
    with seeded_weights(config.seed):
        source = build_source(config, device)
    receivers = build_receivers(config, source, device)
    labels = receiver_labels(config, list(receivers))
    evaluation = Evaluation(
        source,
        receivers,
        config.snr_db,
        stop,
        config.seed,
        reference=_reference(config.reference, labels),
        metrics=[_metric(entry) for entry in entries_of(config.metrics)],
        find_target=target if check_flag("find_target", config.find_target) else None,
        labels=labels,
    )
    report = Report(config, folder, evaluation)
    print(source.summary(), flush=True)
    evaluation.execute(
        folder,
        config.engine,
        config.workers,
        config.ray_address,
        progress=True,
        report=lambda results: _report(report, results),
    )


def _report(report: Report, results: Results) -> None:
    print(report.write(results))


def _reference(typed: object, labels: Mapping[str, str]) -> str | None:
    """The entry that is meant, which may be given by its label."""
    if typed is None:
        return None
    labelled = [name for name, label in labels.items() if label == str(typed)]
    return labelled[0] if len(labelled) == 1 and str(typed) not in labels else str(typed)


def _metric(entry: str) -> str | Metric:
    try:
        return target_of({"_target_": entry}) if "." in entry else entry
    except InputError as error:
        raise InputError(error.reason, "metrics") from None


def _device(name: object) -> torch.device:
    try:
        return (
            torch.zeros(1, dtype=torch.float64, device=str(name)).add(1).cpu().to(str(name)).device
        )
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"cannot use {name}: {str(error).splitlines()[0][:200]}", "device"
        ) from None
