"""The end and the length of each reading's interval, in UTC where a zone is known."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import quoted
from dsse_lib.readings.account import Account, Kind
from dsse_lib.readings.files.cells.grid import Grid
from dsse_lib.readings.files.times.columns import ACROSS, Moment
from dsse_lib.readings.files.times.stamps import DAY, HOUR, MINUTE, NONE, SECOND, show
from dsse_lib.readings.files.times.zones import offsets_around, second_pass
from dsse_lib.readings.files.words import vocabulary as words
from dsse_lib.readings.files.words.vocabulary import fold
from dsse_lib.readings.options import ReadOptions
from dsse_lib.readings.units import QUANTITIES

_USUAL = np.array([5, 10, 15, 20, 30, 60, 120, 1440]) * MINUTE


@dataclass
class Timing:
    """Works out the times of a table's K readings, which are in the order of the file."""

    table: Grid
    moments: dict[str, Moment]
    order: str
    zone: dt.tzinfo | None
    options: ReadOptions
    account: Account
    row: NDArray  # (K,) each reading's row of the table
    series: NDArray  # (K,) the same for the readings of one register of one meter
    meter: NDArray  # (K,) the same for the readings of one quantity of one meter
    values: NDArray  # (K,)
    stated_offsets: NDArray  # (rows,) from a column of their own, or NONE
    is_absolute: bool = False

    def ends_and_lengths(
        self, energy: NDArray, lengths: NDArray, counter: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return (K,) ends, NONE where unknown, and (K,) lengths, 0 for an instant.

        `energy` marks the readings that need an interval, and `lengths` is NONE where the file
        has no column that gives one. A `counter` is read at its time, unless that is a start.
        """
        if self.options.minutes:
            lengths = np.where(lengths == NONE, round(self.options.minutes * MINUTE), lengths)
        if len(self.moments) == 2:
            return self._between(self.moments["start"], self.moments["end"])
        ((side, moment),) = self.moments.items()
        if moment.clock.kind == "period":
            return self._periods(moment, side)
        wall = moment.wall(self.order)[self.row]
        side = self.options.stamp or side
        lengths = np.where(counter & (side != "start"), 0, lengths)
        averaged = (lengths > 0) | (energy & (lengths != 0))
        if side:
            averaged = lengths != 0
        elif averaged.any():
            side = self._side_by_days(moment, wall[averaged])
        times = self._utc(moment, wall, is_end=side == "end" and bool((averaged | counter).all()))
        unknown = averaged & (lengths == NONE)
        lengths = np.maximum(lengths, 0)
        if unknown.any():
            lengths[unknown] = self._steps(times, wall, unknown, energy | (side == "start"))
        return np.where((times != NONE) & (side == "start"), times + lengths, times), lengths

    def received(self, moment: Moment, times: NDArray) -> NDArray:
        """Return (K,) times of arrival, NONE for readings that were on time."""
        wall = moment.wall(self.order)
        offsets = self._stated(moment, wall)[self.row]
        wall = wall[self.row]
        late = (wall != NONE) & (times != NONE)
        local = late & (offsets == NONE)
        for index in self.row[late & (local == self.is_absolute) & (self.zone is None)][:1]:
            raise self.table.error(
                "of `time` and `received`, only one has an offset from UTC. Give --tz.", index
            )
        offsets[local] = 0
        if self.zone and local.any():
            before, after = offsets_around(wall[local], self.zone)
            offsets[local] = np.where(wall[local] - before >= times[local], before, after)
        return np.where(late & (wall - offsets > times), wall - offsets, NONE)

    def _note(self, kind: Kind, count: int, detail: str) -> None:
        self.account.add(self.table.source, kind, count, detail)

    def _stated(self, moment: Moment, wall: NDArray) -> NDArray:
        offsets = moment.offsets(self.table, self.zone, wall)
        return np.where(offsets == NONE, self.stated_offsets, offsets)

    def _utc(self, moment: Moment, wall: NDArray, is_end: bool = False) -> NDArray:
        offsets = self._stated(moment, moment.wall(self.order))[self.row]
        local = offsets == NONE
        self.is_absolute = self.zone is not None or not local.all()
        if not local.any():
            return wall - offsets
        if self.zone is None:
            if self.is_absolute:
                raise self.table.error(
                    "this time has no offset from UTC, while others have. Give --tz.",
                    self.row[np.argmax(local)],
                )
            return wall
        before, after = offsets_around(wall, self.zone)
        if is_end:
            before, after = self._for_ends(wall, before, after, self.zone)
        passes = second_pass(wall, local & (before > after), self.series, self.values)
        times = wall - np.where(local, np.where(passes == 1, after, before), offsets)
        self._note("converted", local.sum(), f"local time in {self.zone} to UTC")

        skipped, unknown = local & (before < after), passes < 0
        filled = ~np.isnan(self.values)
        for k in np.flatnonzero(skipped & filled & (self.values != 0))[:1]:
            winter = dt.timezone(dt.timedelta(microseconds=int(before[k])))
            raise self.table.error(
                f"{show(wall[k])} does not exist in {self.zone}: the clocks skipped that hour. "
                f"If the meter keeps standard time all year, give --tz {winter}.",
                self.row[k],
            )
        self._note("skipped", (skipped & filled).sum(), "zeros in the hour that the clocks skipped")
        for k in np.flatnonzero(unknown & filled)[:1]:
            detail = (
                f"times such as {show(wall[k])} (row {self.table.rows[self.row[k]]}) are "
                f"ambiguous: that hour is repeated in {self.zone}, and the order of the rows does "
                "not show which one is meant; write offsets, or give a fixed --tz such as +01:00"
            )
            if not (filled & ~unknown).any():
                raise self.table.error(detail + ".")
            self._note("skipped", (unknown & filled).sum(), detail)
        return np.where(skipped | unknown, NONE, times)

    def _for_ends(
        self, wall: NDArray, before: NDArray, after: NDArray, zone: dt.tzinfo
    ) -> tuple[NDArray, NDArray]:
        """Some meters stamp the interval that ends at a change with the clock before the change."""
        inner_before, inner_after = offsets_around(wall - 1, zone)
        change, inner = before - after, inner_before - inner_after
        filled = np.nan_to_num(self.values) != 0
        in_spring = (filled & (change < 0) & (inner == 0)).any()
        in_autumn = ((inner > 0) & (change == 0)).sum() > ((change > 0) & (inner == 0)).sum() > 0
        return (inner_before, inner_after) if in_spring or in_autumn else (before, after)

    def _side_by_days(self, moment: Moment, wall: NDArray) -> str:
        """Whole days start at midnight if stamped at the start, and end there if at the end."""
        header = moment.clock.column.header
        times = np.unique(wall)
        step = np.diff(times).min() if len(times) > 1 else DAY
        from_midnight = times[0] % DAY == 0 and (times[-1] + step) % DAY == 0
        is_ours = fold(header) == "time" and moment.clock is moment.date
        is_ours |= any(c.sample[0].lower() in QUANTITIES for c in self.table.columns if c.sample)
        if is_ours and not (from_midnight and self.options.quantity):
            return "end"
        side = "start" if from_midnight and not is_ours else "end"
        reason = "as its header does not say"
        if side == "start" or (times[-1] % DAY == 0 and (times[0] - step) % DAY == 0):
            reason = "as the file then holds whole days"
        other = "end" if side == "start" else "start"
        detail = (
            f"{header!r} is the {side} of each interval, {reason}; if not, give --stamp {other}"
        )
        self._note("assumed", len(wall), detail)
        return side

    def _steps(self, times: NDArray, wall: NDArray, unknown: NDArray, needed: NDArray) -> NDArray:
        """Return the length of the intervals from the spacing of each meter's times."""
        usable = np.flatnonzero(unknown & (times != NONE))
        group = self._own_rhythm(times, usable)
        usable = usable[np.lexsort((times[usable], group[usable]))]
        gaps = np.diff(times[usable])
        # Local midnights are a day apart even when the clocks change.
        gaps = np.where(np.diff(wall[usable]) == DAY, DAY, gaps)
        pairs = (np.diff(group[usable]) == 0) & (gaps > 0)
        gaps, later = gaps[pairs], usable[1:][pairs]
        jitter = (gaps + MINUTE // 2) // MINUTE * MINUTE
        gaps = np.where((gaps > 4 * MINUTE) & (np.abs(gaps - jitter) < 10 * SECOND), jitter, gaps)
        shortest = pd.Series(gaps).groupby(group[later]).min()
        own = shortest.reindex(group[later]).to_numpy()

        same = (gaps > own)[1:] & (np.diff(gaps) == 0) & (np.diff(group[later]) == 0)
        usual = pd.Series(gaps).groupby(group[later]).transform("median").to_numpy()
        faulty = (gaps % own != 0) | (20 * own < np.minimum(usual, 20 * MINUTE))  # or read twice
        if len(same) > 2:  # four equal gaps in a row are no accident
            faulty[3:] |= same[2:] & same[1:-1] & same[:-2]
        for k in np.flatnonzero(faulty & (gaps > own))[:1]:
            raise self.table.error(
                f"the length of the intervals is ambiguous: these readings are "
                f"{gaps[k] / MINUTE:g} minutes apart, and others of the same meter "
                f"{own[k] / MINUTE:g}. If the length changes, split the file there. Only if all "
                "intervals are equally long, give that length with --minutes.",
                self.row[later[k]],
            )
        common = shortest.iloc[0] if shortest.nunique() == 1 else 0
        steps = shortest.reindex(group[unknown], fill_value=common).to_numpy(np.int64)
        lacking = (steps == 0) & (needed & ~np.isnan(self.values))[unknown]
        for index in self.row[unknown][lacking][:1]:
            raise self.table.error(
                "one reading alone does not show how long its interval is. Add a column "
                "`minutes`, or give --minutes.",
                index,
            )
        found = " or ".join(f"{step / MINUTE:g}" for step in np.unique(shortest)[:5])
        detail = f"intervals of {found} minutes, from the spacing of the times; see --minutes"
        self._note("converted" if common else "assumed", (steps > 0).sum(), detail)
        return steps

    def _own_rhythm(self, times: NDArray, usable: NDArray) -> NDArray:
        """Return (K,) `meter`, but a number of its own for a register that is read less often.

        That shows in even gaps over the whole period, unlike a register that leaves out zeros.
        """
        own = pd.DataFrame({"meter": self.meter, "series": self.series, "time": times}).iloc[usable]
        own = own.sort_values(["series", "time"])
        own = own.assign(gap=own.groupby("series")["time"].diff()).query("gap > 0")
        step = own.groupby("series")["gap"].transform("min")
        own = own.assign(step=step, even=own["gap"] == step, start=own["time"] - own["gap"] - step)
        found = own.groupby(["meter", "series"]).agg(
            step=("step", "min"),
            even=("even", "mean"),
            count=("even", "size"),
            start=("start", "min"),
            end=("time", "max"),
        )
        finest = found.sort_values("step").groupby("meter").transform("first").loc[found.index]
        span, whole = found["end"] - found["start"], finest["end"] - finest["start"]
        covers = (found["even"] == 1) & (span == whole) & (found["end"] % found["step"] == 0)
        is_steady = (found["even"] > 0.9) & (found["count"] >= 4)
        slower = found.index[(found["step"] > finest["step"]) & (covers | is_steady)]
        is_slower = np.isin(self.series, slower.get_level_values("series"))
        return np.where(is_slower, -1 - self.series, self.meter)

    def _between(self, start: Moment, end: Moment) -> tuple[NDArray, NDArray]:
        first, last = start.wall(self.order)[self.row], end.wall(self.order)[self.row]
        if end.date is start.date:  # an end that is hours before its start is on the next day
            last = last + DAY * ((last - first < -HOUR) | (last == first).all())
        spans, counts = np.unique((last - first)[last > first], return_counts=True)
        usual = spans[np.argmax(counts)] if len(spans) else 0
        for unit in (MINUTE, SECOND, SECOND // 1000):  # 00:00 to 00:59, or 00:01 to 01:00
            if usual + unit in _USUAL:
                on_grid = first % (5 * MINUTE) == 0
                last = last + unit * (on_grid & ((last + unit) % (5 * MINUTE) == 0))
                first = first - unit * ((first - unit) % (5 * MINUTE) == 0)
                usual += unit
        is_said = any(time.side for m in (start, end) for time in (m.date, m.clock))
        if not (is_said or np.isin(last, first).any() or (first == first[0]).all()):
            names = quoted(moment.clock.column.header for moment in (start, end))
            raise self.table.error(
                f"it is ambiguous which of {names} is the time of a reading, as no row starts "
                "where another ends. Give --columns HEADER=time, or HEADER=start,HEADER=end."
            )
        starts = self._utc(start, first)
        offsets = self._stated(end, end.wall(self.order))[self.row]
        lengths = np.where(offsets == NONE, last - first, last - offsets - starts)
        if self.zone:
            options = [last - around - starts for around in offsets_around(last, self.zone)]
            options.append(np.where(last - first <= HOUR, last - first, options[0]))
            misfit = np.where(np.array(options) > 0, np.abs(np.array(options) - usual), 10 * DAY)
            lengths = np.where(offsets == NONE, np.choose(misfit.argmin(0), options), lengths)

        known = (starts != NONE) & ~np.isnan(self.values)
        for k in np.flatnonzero(known & (lengths <= 0) & (lengths != 0).any())[:1]:
            raise self.table.error(
                f"the interval from {show(first[k])} to {show(last[k])} does not run forwards. "
                "If the clocks went back here, give the zone with --tz.",
                self.row[k],
            )
        if not self.is_absolute:
            for k in np.flatnonzero(known & (lengths == usual + HOUR) & (usual <= HOUR))[:1]:
                if (lengths == usual + HOUR).sum() < 0.5 * (lengths == usual).sum():
                    raise self.table.error(
                        f"the interval from {show(first[k])} to {show(last[k])} is an hour longer "
                        "than the others, as when the clocks go forward. Give the zone with --tz.",
                        self.row[k],
                    )
        return np.where(known, starts + lengths, NONE), lengths

    def _periods(self, moment: Moment, side: str) -> tuple[NDArray, NDArray]:
        """Times given as a date and the number of an interval, from 1, or of an hour, from 0."""
        numbers = moment.clock.clocks()[self.row]
        midnights = moment.date.midnights(self.order)[self.row]
        header = moment.clock.column.header
        filled = ~np.isnan(self.values)
        from_zero = numbers.min() == 0
        per_day = numbers.max() + from_zero
        fitting = [s for s in (*_USUAL[:-2], MINUTE) if DAY - HOUR <= per_day * s <= DAY + HOUR]
        fitting = fitting or [HOUR] * bool(words.HOURS.search(fold(header)) and per_day <= 25)
        step = round((self.options.minutes or 0) * MINUTE) or next(iter(fitting), 0)
        if not step:
            raise self.table.error(
                f"{header!r} numbers intervals of unknown length. Give --minutes."
            )
        side = self.options.stamp or side or ("start" if from_zero else "end")
        if header == ACROSS["number"] or (side == "start" and per_day * step >= DAY):
            side = "start" if from_zero else "end"
        if not from_zero and numbers.min() > 1 and not self.options.stamp:
            detail = f"{header!r} counts from 1; if it counts from 0, give --stamp start"
            self._note("assumed", len(numbers), detail)
        wall = midnights + (numbers - (side == "end")) * step

        # When the clocks change, a day's numbers either count on or follow the clock.
        last = pd.Series(np.where(filled, wall - midnights, 0)).groupby(midnights).transform("max")
        span = last.to_numpy() + step
        if self.zone:
            offset = offsets_around(midnights, self.zone)[0]
            day = DAY + offset - offsets_around(midnights + DAY, self.zone)[0]
            counts_on = (day != DAY) & (span <= day) & (span != DAY)
            times = self._utc(moment, np.where(counts_on, midnights, wall))
            times = np.where(counts_on, wall - offset, times)
        else:
            day, times = np.full(len(wall), DAY), self._utc(moment, wall)
        for index in self.row[filled & (wall - midnights >= np.maximum(day, DAY))][:1]:
            raise self.table.error(
                "the day has more intervals than fit in it. If the clocks went back, give --tz.",
                index,
            )
        known = filled & (times != NONE)
        return np.where(known, times + step, NONE), np.full(len(times), step)
