"""The analyst's tables: their columns, their values, and the persons and tasks in their rows.

`table` wraps one DataFrame, and `files` recognises one that was read wrongly from its file.
`values` reads a column as numbers or labels, with `text` to tell what a piece of text stands for.
`levels` matches labels with the levels of an outcome, and `no_answer` recognises those that usually
mean no answer. `ids` reads and matches ids, `layout` groups the rows of a table into persons and
tasks, and `survey` joins several tables on the person. An error from any of them names the column
and the rows at fault. `literal` marks the tables of an older saved fit, to be read as they were.
"""
