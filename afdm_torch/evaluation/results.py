"""The results of an evaluation, and the forms that they can take."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.evaluation import crossings
from afdm_torch.evaluation.by_place import COLUMNS as BY_PLACE
from afdm_torch.evaluation.points import RATES, Point, labels_of, measured_columns
from afdm_torch.evaluation.reports.captions import caption
from afdm_torch.evaluation.reports.results_csv import read_points, table_of, write_points
from afdm_torch.evaluation.reports.tables import Rows, latex_table, markdown_table, result_tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results:
    """The points of an evaluation. `results["cascade", 15]` is one of them.

    Args:
        points: One for each receiver and SNR.
        link: As `Link.describe` gives it, for the figures' captions.

    >>> from afdm_torch import MMSE, Link, StopRule, evaluate
    >>> receivers, stop = {"mmse": MMSE(Link().frame_format)}, StopRule(max_frames=8)
    >>> results = evaluate(Link(), receivers, [10, 5], stop=stop, progress=False)
    >>> [point.snr_db for point in results.curve("mmse")]
    [5.0, 10.0]
    """

    def __init__(self, points: Iterable[Point], link: Mapping[str, Any] | None = None) -> None:
        self.points, self.link = list(points), link
        self.by_place: dict[tuple[str, float], dict[str, list[float | None]]] = {}
        """With sequences, by receiver and SNR: `ber` ahead of any decoder, `tx_image_rejection_db`
        and `rx_image_rejection_db` for each place. `evaluate` fills it."""

    def __getitem__(self, key: tuple[str, float]) -> Point:
        return {(point.receiver, point.snr_db): point for point in self.points}[key]

    @property
    def receivers(self) -> list[str]:
        """The receivers' names, in order."""
        return list(dict.fromkeys(point.receiver for point in self.points))

    def curve(self, receiver: str) -> list[Point]:
        """A receiver's points by rising SNR."""
        points = [point for point in self.points if point.receiver == receiver]
        if not points:
            raise InputError(f"no receiver {receiver!r} among {', '.join(self.receivers)}")
        return sorted(points, key=lambda point: point.snr_db)

    def required_snr(
        self, receiver: str, target: float = 1e-3, metric: str = "ber"
    ) -> tuple[float | None, float | None, float | None]:
        """The Es/N0 in dB at which `ber` or `bler` first falls to `target`: estimate, low, high.

        The logarithm is interpolated between neighbouring points, on the rate and on each end of
        its interval. None means that no two points with errors bracket the target.
        """
        metric = check_choice("metric", metric, RATES)
        return crossings.required_snr(self.curve(receiver), metric, target)

    def gain_db(
        self, receiver: str, target: float = 1e-3, metric: str = "ber"
    ) -> tuple[float | None, float | None, float | None]:
        """The SNR in dB that `receiver` saves on the reference at `target`: estimate, low, high.

        `metric` is `ber` or `bler`. For `ber`, the 95% interval allows for frames that both saw.
        """
        metric, curve = check_choice("metric", metric, RATES), self.curve(receiver)
        if not curve[0].reference:
            raise InputError("these results have none; give one to evaluate", "reference")
        return crossings.gain_db(curve, self.curve(curve[0].reference), metric, target)

    def table(
        self,
        target: float = 1e-3,
        metric: str = "ber",
        *,
        snr_db: Sequence[float] | None = None,
        width: int | None = None,
    ) -> str:
        """A Markdown table of one metric at each SNR.

        Args:
            target: For `ber` and `bler`, it adds the SNR that this rate takes, and any gain on the
                reference.
            metric: A column's name. `cost` gives the four columns of the complexity, at the point
                nearest the target.
            snr_db: The SNRs to show, in dB; by default all.
            width: A table that is wider than so many characters is split into several.
        """
        return "\n\n".join(map(markdown_table, self._tables(target, metric, snr_db, width)))

    def to_latex(
        self,
        target: float = 1e-3,
        metric: str = "ber",
        *,
        snr_db: Sequence[float] | None = None,
        width: int | None = 70,
    ) -> str:
        """The same as `table`, as LaTeX `tabular` for booktabs. The default width suits a page."""
        return "\\par\\medskip\n".join(
            map(latex_table, self._tables(target, metric, snr_db, width))
        )

    def plot(
        self,
        metric: str = "ber",
        *,
        ebn0: bool = False,
        theory: Mapping[str, tuple[Sequence[float], Sequence[float]]] | None = None,
        ax: Axes | None = None,
        size: str = "page",
        knows: bool = True,
        target: float = 1e-3,
    ) -> Figure:
        """Draw one metric against SNR, and return the figure.

        Args:
            metric: `ber`, `bler`, `bmi`, `ratio` or a metric's column. `cost` draws the SNR that a
                BER of `target` takes against the operations.
            ebn0: Whether the axis is Eb/N0 instead of Es/N0.
            theory: Further lines (Es/N0 in dB, BER), by label.
            ax: The axes to draw into; by default those of a new figure.
            size: Of a new figure, `page` or `column`.
            knows: Whether the legend says what each receiver was told.
            target: The BER for `cost`.
        """
        from afdm_torch.evaluation.reports.figures import receiver_styles
        from afdm_torch.evaluation.reports.plots import Curve, plot_cost, plot_curves, snr_label

        metric, by_receiver = self._column(metric), [self.curve(name) for name in self.receivers]
        first, labels = by_receiver[0][0], labels_of(points[0] for points in by_receiver)
        shift = first.ebn0_db - first.snr_db if ebn0 else 0.0
        looks: dict[str, Any] = {"ax": ax, "size": size, "caption": caption([self.link])}
        curves = []
        for points, style in zip(by_receiver, receiver_styles([*labels.items()]), strict=True):
            label = labels[points[0].receiver] + (f" ({points[0].knows})" if knows else "")
            curves.append(Curve(label, [p.snr_db + shift for p in points], points, style))
        if metric not in measured_columns(self.points):
            return plot_cost(curves, target, **looks)
        lines = {key: ([snr + shift for snr in x], y) for key, (x, y) in (theory or {}).items()}
        return plot_curves(curves, metric, snr_label(ebn0), lines, **looks)

    def plot_by_place(
        self, metric: str = "ber", snr_db: float | None = None, *, size: str = "page"
    ) -> Figure:
        """Draw a metric against the frame's place in its sequence, and return the figure.

        Args:
            metric: One of those in `by_place`.
            snr_db: By default the highest.
            size: `page` or `column`.
        """
        from afdm_torch.evaluation.reports.plots import plot_by_place

        if not (snrs := sorted({snr for _, snr in self.by_place})):
            raise InputError("these results are of no sequences; set sequence.frames")
        if (snr_db := snrs[-1] if snr_db is None else snr_db) not in snrs:
            raise InputError(f"must be one of {snrs}", "snr_db")
        metric = check_choice("metric", metric, BY_PLACE)
        points = [
            one
            for one in self.points
            if (one.receiver, one.snr_db) in self.by_place and one.snr_db == snr_db
        ]
        values = [self.by_place[one.receiver, snr_db][metric] for one in points]
        return plot_by_place(points, values, metric, size, f"{caption([self.link])}, {snr_db:g} dB")

    def to_dataframe(self) -> Any:
        """A pandas `DataFrame` with a row for each point, and NaN for empty cells."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_dataframe needs pandas: run pip install pandas") from None
        frame = pandas.DataFrame(table_of(self.points))
        return frame.astype({name: float for name in frame if frame[name].isna().all()})

    def to_csv(self, path: str | Path) -> None:
        """Write one row for each point."""
        write_points(Path(path), self.points)

    @classmethod
    def from_csv(cls, path: str | Path) -> Results:
        """Read what `to_csv` wrote, also after a spreadsheet has saved it."""
        link = None
        if Path(path).name == "results.csv":
            with suppress(OSError, ValueError, KeyError, TypeError):
                link = json.loads(Path(path).with_name("state.json").read_bytes())["identity"]
        return cls(read_points(Path(path)), link)

    def _column(self, metric: str) -> str:
        columns = measured_columns(self.points)
        if metric == "cost" and "flops" not in columns and metric not in columns:
            raise InputError("was not measured; evaluate with cost=True", "cost")
        return check_choice("metric", metric, [*columns, *["cost"] * ("flops" in columns)])

    def _tables(
        self, target: float, metric: str, snrs: Sequence[float] | None, width: int | None
    ) -> list[Rows]:
        curves = [self.curve(name) for name in self.receivers]
        return result_tables(curves, self._column(metric), target, snrs, width)
