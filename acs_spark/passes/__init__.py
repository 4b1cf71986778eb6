"""The passes over a table: the label pass, the plan, and the scoring pass on each route."""
