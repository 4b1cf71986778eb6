"""This module assembles the tables and the record of a result from the outcome of each label."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from acs_spark.kernels.arrays import Array
from acs_spark.output import choice, components, per_label, record, serialization
from acs_spark.passes.outcome import Outcome
from acs_spark.selection.joint import JointSet


def result_tables(
    outcomes: Sequence[Outcome],
    joint_sets: Mapping[str, JointSet],
    screened: Array,
    engine_name: str,
    timings: dict[str, float],
) -> tuple[serialization.Contents, dict[str, per_label.Part]]:
    """Rank and select each label's features. Return the whole result, and each label's part of it by name.

    `screened` holds the places of the result's features among those that were read, with the shape (features,).
    `joint_sets` holds each label's set, and is empty without --joint.
    """
    options = outcomes[0].plan.options
    of_input = record.input_record(outcomes, screened)
    about_features = record.about_features(outcomes[0].plan.table, screened)
    by_label = {}
    steps = []
    stored_states = {}
    for outcome in outcomes:
        label = outcome.label_name
        table = outcome.plan.table
        found = record.with_offsets(outcome.scores, table.features, table.roles.conversion.offsets)
        scores = record.score_table(about_features, found, screened, options.rank_by)
        run = record.run_record(outcome, screened, of_input, engine_name, timings)
        if options.keep_components:
            stored_states[label], run["components"] = components.kept_of(outcome, screened)
        if label in joint_sets:
            members = record.steps_table(joint_sets[label], table.features, screened)
            run["joint"] = {"rounds": joint_sets[label].rounds}
            by_label[label] = choice.by_steps(scores, run, members)
            steps.append(members.assign(label=label) if options.has_several_labels else members)
        else:
            by_label[label] = choice.by_rule(scores, run, options)
    all_scores, run = per_label.join(by_label)
    components_file = None
    if stored_states:
        components_file = components.to_parquet(stored_states)
        run["components_sha256"] = serialization.checksum(components_file)
    all_steps = pd.concat(steps, ignore_index=True) if steps else None
    return serialization.Contents(all_scores, run, all_steps, components_file), by_label
