"""The passes over a table: the label pass, the plan, the scoring pass, and a small sample for charts and searches.

Read `plan.py` first, and then `scoring_pass.py`. A route (`routes/`) brings whole segments to a task, where
`scorer.py` hands them to the statistics.
"""
