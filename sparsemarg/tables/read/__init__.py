"""Tables from files.

`files` tells the formats apart. `text` and `workbook` give rows of fields, in which `rows` finds
the header; `fields` says what a field stands for. `parquet` has typed columns, and needs neither.
"""
