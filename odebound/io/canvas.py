"""Where a picture is drawn: in a new figure, or in the user's axes. Only drawing one loads matplotlib."""

import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.io.lettering import choose_fonts, lettered
from odebound.io.notebooks import notebook_shell

if TYPE_CHECKING:
    import matplotlib.figure

Figure: TypeAlias = "matplotlib.figure.Figure"
States: TypeAlias = str | Iterable[str | int] | None
Log: TypeAlias = str | bool | None

BLUE, ORANGE, GREEN, RED, GREY = "#1f66b0", "#d9730d", "#2b8a3e", "#c92a2a", "#444444"
COLOURS = (BLUE, GREEN, "#7b3fb3", "#b08900", "#0c9aa8", "#d6459b", "#8c564b", "#6c7a89")  # orange and red are marks
LOGARITHMIC_AXES = ("x", "y", "xy")
TINY = 1e-300  # stands for zero on a logarithmic axis
_MOST_PANELS, _MOST_ENTRIES = 24, 16
_LETTERS_PER_INCH = 10
_CONSTANT = 1e-9  # of its size: a curve that varies by less shows only numerical error

# What earlier pictures left in users' axes. A later one may replace those legends and labels, and no others.
_curves: WeakSet[Any] = WeakSet()
_legends: WeakSet[Any] = WeakSet()
_labels: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


class Caption(NamedTuple):
    title: str
    facts: str  # the status, the method and the guarantee
    source: str  # the last two in brief, for a legend


def column_of(name: str | int, names: Sequence[str], kind: str = "state") -> int:
    if isinstance(name, int | np.integer) and not isinstance(name, bool) and 0 <= name < len(names):
        return int(name)
    if name not in names:
        raise InputError(f"there is no {kind} {name!r}; {suggest(str(name), names)}")
    return names.index(name)


def pair_of(given: Any, names: Sequence[str], keyword: str, kind: str) -> list[int]:
    pair = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if len(pair) != 2:
        raise InputError(f"{keyword} takes two {kind}s, not {given!r}.")
    return [column_of(name, names, kind) for name in pair]


@dataclass(frozen=True)
class View:
    """The keywords that every `plot` takes, and the caption of its result."""

    caption: Caption
    states: tuple[str | int, ...] | None
    log: str | None  # the logarithmic axes; None leaves them to the picture
    axes: tuple[Any, ...] | None

    @classmethod
    def of(cls, caption: Caption, states: Any, log: Any, ax: Any) -> "View":
        from matplotlib.axes import Axes

        if states is not None:
            states = tuple(states) if isinstance(states, Iterable) and not isinstance(states, str) else (states,)
            if not states:
                raise InputError("states is empty; name at least one, or leave it out.")
        if isinstance(log, bool | np.bool_):
            log = "y" if log else ""
        elif log is not None and not (isinstance(log, str) and log in LOGARITHMIC_AXES):
            raise InputError(f'log takes "x", "y", "xy", True or False, not {log!r}.')
        if ax is not None:
            given = list(ax) if isinstance(ax, Iterable) and not isinstance(ax, str) else [ax]
            ax = tuple(np.array(given, object).ravel())
            if not (ax and all(isinstance(x, Axes) for x in ax)):
                raise InputError("ax takes a matplotlib Axes, or several; plt.subplots() returns them second.")
        return cls(caption, states, log, ax)

    def chosen(self, names: Sequence[str], default: int | None = None) -> list[int]:
        """The columns of the chosen names. Without a choice, all of them, or the `default` number."""
        if self.states is None:
            return list(range(len(names) if default is None else default))
        return list(dict.fromkeys(column_of(name, names) for name in self.states))

    def refuse_states(self, picture: str, advice: str = "leave states out") -> None:
        if self.states is not None:
            raise InputError(f"{picture} has no states to choose from; {advice}.")

    @property
    def logarithmic_x(self) -> bool:
        return "x" in (self.log or "") or any(x.get_xscale() == "log" for x in self.axes or ())


class Panel:
    """One named curve's use of an Axes. In the user's Axes, other curves may share it."""

    def __init__(self, axes: Any, name: str, log: str, source: str | None):
        """The `source` is None in a figure of our own, whose title gives it."""
        self.axes, self._name, self._source = axes, name, source
        earlier = sum(artist in _curves for artist in axes.get_children())
        self.colour, self.first = COLOURS[earlier % len(COLOURS)], not earlier
        self.log = "".join(x for x in "xy" if x in log or self.scale(x) == "log")

    def label(self, role: str) -> str:
        """With the curve's name. A space keeps matplotlib from hiding one that starts with an underscore."""
        return " " * self._name.startswith("_") + ": ".join(filter(None, [lettered(self._name, 32), role]))

    def numbered(self, label: str) -> str:
        """A legend has each label once, so the same label of a later result gets a number."""
        taken = sum(x == label or x.startswith(f"{label} #") for x in self.axes.get_legend_handles_labels()[1])
        return f"{label} #{taken + 1}" if label and taken else label

    def named(self, artist: Any, role: str = "", proved: bool = False) -> None:
        """Label the curve's main artist. Where no title can, the label tells the source of what is `proved`."""
        own = self._source is None
        artist.set_label(role if own else self.numbered(self.label(role) + f" ({self._source})" * proved))
        _curves.add(artist)

    def logarithmic(self, axis: str) -> bool:
        """With nothing above zero in view, an axis stays linear. So this is known only after `include`."""
        positive = getattr(self.axes.dataLim, f"{axis}1") > TINY
        return self.scale(axis) == "log" or (axis in self.log and positive and self.scale(axis) == "linear")

    def scale(self, axis: str) -> str:
        return str(getattr(self.axes, f"get_{axis}scale")())

    @contextmanager
    def unseen(self) -> Iterator[None]:
        """What is drawn in the block does not widen the view."""
        before = self.axes.dataLim.frozen()
        yield
        self.axes.dataLim = before

    def include(self, x: Any = (), y: Any = ()) -> None:
        """Widen the view to these values. Setting its limits would keep later curves from doing the same."""
        for values, across in ((np.ravel(x), True), (np.ravel(y), False)):
            self.axes.update_datalim(np.column_stack([values, values]), updatex=across, updatey=not across)

    def to_edges(self, ends: Array, axis: str = "y") -> Array:
        """Ends that the axis cannot show, as numbers far beyond its edges. matplotlib would leave them out."""
        if self.logarithmic(axis):
            return np.asarray(np.clip(ends, TINY, 1 / TINY))
        far = 1e6 * min(max(abs(ends[np.isfinite(ends)]).max(initial=0.0), 1.0), 1 / TINY)
        return np.asarray(np.clip(ends, -far, far))

    def band(self, x: Any, lower: Array, upper: Array, **style: Any) -> Any:
        """Call `include` first, since it does not widen the view. It has a gap where an end is NaN."""
        with self.unseen():
            ends = self.to_edges(np.array([lower, upper]))
            return self.axes.fill_between(x, *ends, **{"color": self.colour, "alpha": 0.17, "linewidth": 0} | style)

    def note(self, text: str) -> None:
        if self._source is None:
            self.axes.text(0.5, 0.85, text, transform=self.axes.transAxes, ha="center", color=GREY, fontsize="small")


class Canvas:
    """A panel for each of the `names`, and then one for each of the `further` ones.

    The user's axes may leave out the further panels if those are `optional`. A single Axes takes all the named
    curves if they can be drawn `together`.
    """

    def __init__(
        self,
        view: View,
        names: Sequence[str],
        further: Sequence[str] = (),
        *,
        optional: bool = True,
        together: bool = False,
        height: float = 3.0,
        note: str = "",
        advice: str = "choose some with states",
    ):
        self.view, self._height, self._panels = view, height, list[Panel]()
        self.count, self.further = len(names), len(further)  # of the panels that are drawn
        if view.axes is None:
            if view.states is None and self.count > (room := _MOST_PANELS - self.further):
                self.count, note = room, "; ".join(filter(None, [f"the first {room} of {self.count} curves", note]))
            self._axes = self._new_axes(note)
        else:
            self._axes = list(view.axes) * (self.count if together and optional and len(view.axes) == 1 else 1)
            self.further *= not (optional and len(self._axes) == self.count)
            if len(self._axes) != self.count + self.further:
                listed = ", ".join([*names, *further][:8]) + ", ..." * (self.count + self.further > 8)
                raise InputError(
                    f"ax holds {len(view.axes)} Axes, and the picture needs {self.count + self.further} ({listed}); "
                    f"give one for each panel{advice and f', or {advice}'}."
                )
        self.together = len(set(self._axes)) < len(self._axes)

    def _new_axes(self, note: str) -> list[Any]:
        import matplotlib.figure

        if notebook_shell() is not None:
            import matplotlib.pyplot

        count, caption = self.count + self.further, self.view.caption
        columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
        rows = math.ceil(count / columns)
        size = (max(7.0, 4.2 * columns), self._height * rows + 1.2)
        # A figure that pyplot knows shows itself in a notebook; without pyplot, no window system is touched.
        pyplot = sys.modules.get("matplotlib.pyplot")
        figure = (pyplot.figure if pyplot else matplotlib.figure.Figure)(figsize=size, layout="constrained")
        parts = filter(None, [caption.title, caption.facts, note])
        choose_fonts(figure.suptitle("\n".join(lettered(x, int(_LETTERS_PER_INCH * size[0]), 2) for x in parts)))
        return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]

    def panel(
        self, index: int, across: str, up: str, usual: str = "", free: str = "xy", name: str | None = None
    ) -> Panel:
        """The `usual` axes are logarithmic, unless the user has chosen for those that are `free`."""
        axes, view = self._axes[index], self.view
        if view.axes is not None and (axes.has_data() or self.together):
            usual = ""
        log = usual if view.log is None else "".join(x for x in "xy" if x in (view.log if x in free else usual))
        for label, text in ((axes.xaxis.label, across), (axes.yaxis.label, up)):
            text = lettered(text, int(_LETTERS_PER_INCH * self._height), 3)
            if not label.get_text() and not (label in _labels and axes.has_data()):
                _labels[label] = text
            elif _labels.get(label) != label.get_text():
                continue  # it is the user's
            elif label.get_text() != text:
                _labels[label] = ""  # several quantities share the axis, and the legend names them
            label.set_text(_labels[label])
            choose_fonts(label)
        source = None if view.axes is None else view.caption.source
        self._panels.append(Panel(axes, up if name is None else name, log, source))
        return self._panels[-1]

    def finished(self) -> Figure:
        for axes, panel in {panel.axes: panel for panel in self._panels}.items():
            axes.set(**{f"{x}scale": "log" for x in "xy" if panel.logarithmic(x) and panel.scale(x) != "log"})
            low, high = axes.dataLim.intervaly
            if 0 < high - low < _CONSTANT * abs(high):
                panel.include(y=[0.95 * high, 1.05 * high])
            axes.autoscale_view()
            (_tidy if self.view.axes is None else _inner_legend)(axes)
        figure: Figure = self._axes[0].figure.figure  # the first may be a subfigure
        if self.view.axes is None:
            _outer_legend(figure)
        return figure


def _tidy(axes: Any) -> None:
    """Few ticks with short labels, which cannot collide."""
    from matplotlib import ticker

    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        within_decade = high < 10 * low or low > 10 * high
        if axis.get_scale() == "linear" or within_decade:
            formatter = ticker.ScalarFormatter()
            formatter.set_powerlimits((-3, 5))
            locator = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
            axis.set(major_locator=locator, major_formatter=formatter, minor_locator=ticker.NullLocator())
        elif axis.get_scale() == "symlog":
            axis.get_major_locator().set_params(numticks=5)
        elif high < 100 * low:
            powers = ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
            plain = ticker.FormatStrFormatter("%g") if low > 1e-4 and high < 1e5 else powers
            axis.set(major_locator=ticker.LogLocator(subs=(1, 3)), major_formatter=plain)
        axis.set_minor_formatter(ticker.NullFormatter())


def _entries(axes: Iterable[Any]) -> dict[str, Any]:
    return {label: artist for x in axes for artist, label in zip(*x.get_legend_handles_labels(), strict=True)}


def _outer_legend(figure: Figure) -> None:
    if entries := _entries(figure.axes):
        # A column takes its longest label, and about seven letters for the sample and the space.
        fitting = int(1.25 * _LETTERS_PER_INCH * figure.get_figwidth() // (max(map(len, entries)) + 7))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / max(fitting, 1)))
        legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
        for text in legend.get_texts():
            choose_fonts(text)


def _inner_legend(axes: Any) -> None:
    if (entries := _entries([axes])) and (axes.get_legend() is None or axes.get_legend() in _legends):
        title = f"the first {_MOST_ENTRIES} of {len(entries)}" if len(entries) > _MOST_ENTRIES else None
        labels = list(entries)[:_MOST_ENTRIES]
        legend = axes.legend([entries[x] for x in labels], labels, title=title, fontsize="small", loc="best")
        legend.set_in_layout(False)
        _legends.add(legend)
        for text in legend.get_texts():
            choose_fonts(text)


def check_format(path: str | os.PathLike[str]) -> None:
    formats = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"plot takes the path of a file first, not {path!r}; give states and ax by keyword.")
    if os.path.splitext(path)[1][1:].lower() not in formats:
        raise InputError(f"{os.fspath(path)}: the ending names no picture format; use .png, .svg or .pdf.")
