"""This module finds the options that cannot go together."""

from __future__ import annotations

from collections.abc import Iterator

from acs_spark.measures import BUILT_IN
from acs_spark.options.fields import RULES, RunOptions
from acs_spark.options.values import flag


def conflicts(options: RunOptions) -> Iterator[str]:
    """Yield a message for each set of options that cannot go together."""
    yield from _rule_conflicts(options)
    yield from _segment_conflicts(options)
    yield from _p_value_conflicts(options)
    yield from _input_and_export_conflicts(options)
    yield from _event_and_group_conflicts(options)
    yield from options.analysis.conflicts(options)
    yield from _measure_conflicts(options)
    yield from _joint_conflicts(options)


def _rule_conflicts(options: RunOptions) -> Iterator[str]:
    rules = [flag(rule) for rule in RULES if getattr(options, rule) is not None]
    if len(rules) > 1:
        yield f"Give at most one selection rule, not {' and '.join(rules)}."
    if options.fdr is not None and not 0 < options.fdr <= 1:
        yield f"--fdr must be above 0 and at most 1, such as 0.1, not {options.fdr}."
    if options.fdr_method != "bh" and options.fdr is None:
        yield "--fdr-method has no effect without --fdr. Add --fdr Q."


def _segment_conflicts(options: RunOptions) -> Iterator[str]:
    if options.segment_by is not None and options.partitioning in ("stored", "striped"):
        yield f"--segment-by and --partitioning {options.partitioning} each define the segments. Give one of them."
    if not options.is_random:
        fixed = "--partitioning stored" if options.segment_by is None else "--segment-by"
        if options.segments is not None:
            yield f"{fixed} decides the number of segments. Leave out --segments."
        if options.repeats > 1:
            yield f"--repeats needs random partitions, and {fixed} gives only one. Leave out one of them."


def _p_value_conflicts(options: RunOptions) -> Iterator[str]:
    """Yield a message for each option that needs a test, if a measure has none."""
    needs_p_values = {
        "--groups": options.groups is not None,
        "--missingness": options.missingness,
        "--rank-by p-value": options.rank_by != "score",
    }
    for measure in options.measure:
        if measure.has_test:
            continue
        if options.fdr is not None:
            yield f"Measure {measure.name!r} has no p-values, so --fdr cannot apply. Use --auxiliary D."
        for option, is_set in needs_p_values.items():
            if is_set:
                yield f"Measure {measure.name!r} has no p-values, so {option} cannot apply. Use a built-in measure."
        if options.weights == "inverse-variance":
            yield f"Measure {measure.name!r} has no variance formula. Use --weights size or equal."


def _input_and_export_conflicts(options: RunOptions) -> Iterator[str]:
    if options.engine == "local" and options.io == "spark":
        yield "--io spark needs a JVM, and --engine local has none. Leave out one of them."
    if options.format == "tsv" and options.delimiter not in (None, "\t"):
        yield "--format tsv means tabs. Use --format csv with another --delimiter."
    if options.decimal is not None and options.decimal == options.thousands:
        yield "--decimal and --thousands must differ."
    if options.keep and options.export is None:
        yield "--keep names more columns for --export. Give that too, or leave it out."
    for name in ("where", "as_of", "export"):
        if getattr(options, name) == "":
            yield f"{flag(name)} is empty. Give it a value, or leave it out."
    if options.id and not options.label_file:
        yield "--id names the key of a --label-file. Give that too, or leave it out."


def _event_and_group_conflicts(options: RunOptions) -> Iterator[str]:
    if options.event is not None and options.labels:
        yield "--event belongs to one time. Give that with --label, not --labels."
    if options.groups is not None and options.auxiliary is not None:
        yield "Decoys are shuffled row by row, which ignores --groups and makes them too easy to beat. Use --fdr."
    if options.groups is not None and options.keep_components:
        yield (
            "--combine could not tell whether two results share a group, so results with --groups cannot be "
            "combined. Leave out --keep-components."
        )


def _measure_conflicts(options: RunOptions) -> Iterator[str]:
    """Yield the conflicts of the measures with --event, --categorical and --keep-components, and between those."""
    for measure in options.measure:
        if options.event is not None and measure.name not in ("mdc", "pearson"):
            yield (
                f"With --event, {measure.name} would also find features that affect only censoring. Use mdc or pearson."
            )
        if options.categorical and not measure.takes_categories and not options.analysis.has_covariates:
            yield (
                f"{measure.name} needs features in an order, which categories lack. With --categorical, use dcor "
                "or mdc."
            )
        if options.keep_components and measure is not BUILT_IN.get(measure.name):
            yield f"--keep-components needs a g that every site has, and {measure.name!r} is not built in."
    if options.keep_components and options.event is not None:
        yield (
            "Log-rank scores depend on all the rows' times, so results with --event cannot be combined. Leave "
            "out --keep-components."
        )


def _joint_conflicts(options: RunOptions) -> Iterator[str]:
    if not options.joint:
        return
    for rule in RULES:
        if rule != "top_k" and getattr(options, rule) is not None:
            yield f"--joint stops by itself, or at --top-k. It cannot go with {flag(rule)}: leave one out."
    for measure in options.measure:
        if not measure.has_test:
            yield f"Measure {measure.name!r} has no p-values, which --joint starts from. Use a built-in measure."
    if options.keep_components:
        yield (
            "--joint reads the rows again in each round, so its result cannot be combined. Leave out --keep-components."
        )
