"""This package holds the passes over a table, and the plan that they follow.

A run goes through these files in order:

1. `counting/` holds the label pass, which counts the rows and reads no feature. It makes the `Table` of `table.py`.
2. `planning.py` makes a plan from those counts, and `plan.py` says what a plan holds. `partitioning/` decides the
   segment of each row, and `routes/` how whole segments reach a task.
3. `given_pass.py` fits the analysis to a sample of the rows, if there are given columns.
4. `scoring_pass.py` runs the route over every feature. `tasks/` holds what each task does with its rows, and
   `outcome.py` turns the merged states into scores on the driver.
5. `repeated_rows.py` looks in the head of the table for rows that are not independent.

`scans.py` reads a few features beside the labels, for the given pass, the checks, the charts and the joint search.
`precision.py` keeps the digits of long integers and decimals. Read `plan.py` first, and then `scoring_pass.py`.
"""
