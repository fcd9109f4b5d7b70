"""The steps from a meter file to readings, which `readings.reader` takes in this order.

1. Cells: `opening` and `text` give a `grid`.
2. A table with a row for each time: `header` or `nem12`, then `time_parts` and `day_rows`.
3. One table's readings, in `sheet`: `roles` and `value_columns` say what columns hold, `rows`
   drops what is no reading, `channels` names each series, `time_columns` and `intervals` find
   its times, and `units` converts its values.
4. All files together: `placing` puts meters on elements, and `combine` nets and sums them.

`vocabulary`, `labels`, `numbers`, `stamps`, `zones` and `meter_map` interpret single cells.
"""
