"""The `optbench` command. Each subcommand is a module with a `command`, which imports lazily."""

from __future__ import annotations

import atexit
import gc
import importlib
import io
import os
import signal
import sys
import threading
import traceback
from typing import Any

import click

from optbench.cli.repeats import repeated_options
from optbench.errors import InputError, MachineError
from optbench.version import VERSION

EXIT_REGRESSED = 1
EXIT_BAD_INPUT = 2
EXIT_INCOMPLETE = 3

COMMANDS = (
    "scorecard", "run", "report", "score", "accuracy", "baseline", "check", "dataset", "export",
    "finetune", "fetch", "list", "doctor",
)  # fmt: skip
_RESUMING = ("scorecard", "run", "score", "dataset", "finetune")


class Commands(click.Group):
    """Finds the subcommands, and turns our errors into one message and an exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*COMMANDS]  # once it is imported, the module `list` hides the builtin

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"optbench.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command with its whole first sentence, where click would cut a long one."""
        commands = ((name, self.get_command(ctx, name)) for name in COMMANDS)
        with formatter.section("Commands"):
            formatter.write_dl([(name, c.get_short_help_str(200)) for name, c in commands if c])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        for note in repeated_options(command, rest, ctx) if command else ():
            click.echo(note.line, err=True)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        if threading.current_thread() is threading.main_thread():
            # A queue's SIGTERM is a Ctrl-C. Shells start background jobs with SIGINT ignored.
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.default_int_handler)
        atexit.register(gc.freeze)  # or Python would walk every library's objects as it exits
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a job's locale may have no Å or ∇
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(EXIT_BAD_INPUT)
        except MachineError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(EXIT_INCOMPLETE)
        except KeyboardInterrupt:
            resumes = ctx.invoked_subcommand in _RESUMING
            advice = " Run the same command again to resume." if resumes else ""
            click.echo(f"\nStopped.{advice}", err=True)
            ctx.exit(EXIT_INCOMPLETE)
        except (click.exceptions.Exit, click.UsageError):
            raise
        except SystemExit as error:  # which a library or a plug-in may raise
            if error.code in (None, 0) or _raised_here(error):
                raise
            ctx.exit(_unexpected(error))
        except Exception as error:  # Python's own code for it would be the gate's
            ctx.exit(_unexpected(error))


def _raised_here(error: BaseException) -> bool:
    """Return whether one of optbench's commands raised an exception itself."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals.get("__package__") == __name__


def _unexpected(error: BaseException) -> int:
    """Report a failure that no command foresaw, and return its exit code."""
    cause = error.__context__ if isinstance(error, SystemExit) else error  # Rich exits on EPIPE
    if isinstance(cause, BrokenPipeError):  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes once more at exit
        click.echo("Error: A pipe was closed before the command had finished.", err=True)
    elif isinstance(error, MemoryError):
        click.echo("Error: Out of memory. Give --limit, or use a machine with more.", err=True)
    else:
        traceback.print_exception(error)
        click.echo("Error: The command failed unexpectedly, as shown above.", err=True)
    return EXIT_INCOMPLETE


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Example: optbench run --calc mmff --calc xtb",
)
@click.version_option(VERSION, prog_name="optbench")
def main() -> None:
    """Relax molecules with any calculator, and score the result with DFT.

    The exit code is 0 when all is done, 1 if a check failed, 2 for bad input or set-up, and 3 if
    the work is incomplete.
    """
