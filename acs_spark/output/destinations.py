"""This module holds the folders that a run writes to. They are checked before any row is read."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

from acs_spark.engines.base import Engine
from acs_spark.engines.session import Sessions
from acs_spark.errors import ScreeningError
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.output import folder, serialization
from acs_spark.output.export.reduced_table import ReducedTable
from acs_spark.output.export.writing import Export
from acs_spark.output.run_record import RunRecord
from acs_spark.passes.plan import Plan
from acs_spark.storage.locations import Location, locate


@dataclass(frozen=True)
class PreparedExport:
    """A prepared export knows the types of its columns, or holds the error that finding them gave.

    That error is raised only by `write`, since the result must be written whatever happens to the export.
    """

    export: Export
    table: ReducedTable | ScreeningError
    rows: int
    """The label pass counted this many rows, and the export must have as many."""
    engine: Engine
    output: Location | None

    @property
    def notices(self) -> list[Notice]:
        return [] if isinstance(self.table, ScreeningError) else self.table.notices

    @property
    def fields(self) -> RunRecord:
        """The export adds these fields to run.json."""
        if isinstance(self.table, ScreeningError):
            return {}
        return {"export": {"path": self.export.target.shown, "run_id": self.export.run_id}}

    def write(self) -> None:
        """Write the export. If that fails, raise an error that says what each folder holds."""
        try:
            if isinstance(self.table, ScreeningError):
                raise self.table
            self.export.write(self.table, self.rows, self.engine)
        except ScreeningError as error:
            raise self.export.failure(error, self.output) from None


@dataclass(frozen=True)
class Destinations:
    """The destinations are the folders of --output and --export. A run may have either, both or neither."""

    output: Location | None = None
    export: Export | None = None
    overwrite: bool = False

    @classmethod
    def checked(
        cls,
        output: str | os.PathLike[str] | None,
        options: Options,
        inputs: Sequence[str],
        sessions: Sessions | None,
        *,
        overwrite: bool,
    ) -> Destinations:
        """Find the folders, and refuse one that must not be written. `inputs` are the URIs of what the run reads."""
        target = None
        if output is not None:
            target = locate(os.fspath(output), options.io, sessions)
            folder.check(target, overwrite=overwrite, inputs=inputs)
        export = None
        if options.export is not None:
            export = Export(locate(options.export, options.io, sessions), inputs, target, overwrite=overwrite)
        return cls(target, export, overwrite)

    @property
    def notices(self) -> list[Notice]:
        """The notices say how the folders were opened."""
        notices: list[Notice] = []
        if self.output is not None:
            notices += self.output.notices
        if self.export is not None:
            notices += self.export.target.notices
        return notices

    def prepare_export(self, plan: Plan, retained: Sequence[int], engine: Engine) -> PreparedExport | None:
        """Find the types of the columns to export, which takes a pass over them. Without --export, return None."""
        if self.export is None:
            return None
        table: ReducedTable | ScreeningError
        try:
            table = ReducedTable(plan.table, retained, engine)
        except ScreeningError as error:
            table = error
        return PreparedExport(self.export, table, plan.row_counts.label.rows, engine, self.output)

    def write_result(self, contents: serialization.Contents) -> None:
        assert self.output is not None
        folder.publish(self.output, serialization.to_files(contents), overwrite=self.overwrite)
