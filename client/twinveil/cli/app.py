"""Assembles the verbs, and lets the shared options stand before or after any of them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from itertools import chain
from typing import Annotated, Any

import typer

from twinveil.cli.options import SHARED
from twinveil.cli.settings import Settings
from twinveil_protocol.commands.usage import Group

_WORD_CHARS, _SUMMARY_CHARS = 10, 120  # so that all tasks line up, and no summary is cut
_WITH_HUMAN_SIZES = ("ls", "du")  # whose -h means what it does in a shell, and not help


def build(tasks: Mapping[str, Sequence[str]], groups: Mapping[str, str]) -> typer.Typer:
    class ByTask(Group):
        def format_commands(self, ctx: Any, formatter: Any) -> None:
            for task, verbs in tasks.items():
                words = dict.fromkeys(verb.split()[0] for verb in verbs)
                rows = [(x, self.commands[x].get_short_help_str(_SUMMARY_CHARS)) for x in words]
                with formatter.section(task):
                    formatter.write_dl([(word.ljust(_WORD_CHARS), text) for word, text in rows])

    app = typer.Typer(
        cls=ByTask,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_with_shared_options(_root))
    parents = {"": app}
    for group, summary in groups.items():
        parents[group] = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
        parents[group].callback(help=summary)(_with_shared_options(_group))
        app.add_typer(parents[group], name=group)
    for verb in chain(*tasks.values()):
        name = verb.replace("-", "_").replace(" ", "_")
        function = getattr(import_module(f"twinveil.cli.verbs.{name}"), name)
        group, _, word = verb.rpartition(" ")
        own = {"help_option_names": ["--help"]} if verb in _WITH_HUMAN_SIZES else None
        parents[group].command(word, context_settings=own)(_with_shared_options(function))
    return app


def _group(settings: Settings) -> None:
    """Lets the shared options stand between a verb's two words."""


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"twinveil {version('twinveil')}")
        raise typer.Exit


def _root(
    settings: Settings,
    version: Annotated[
        bool,
        typer.Option(
            "--version", "-V", callback=_show_version, is_eager=True, help="Show the version."
        ),
    ] = False,
) -> None:
    """Oblivious storage across two clouds: neither learns what you store, or which part you use."""


def _with_shared_options(function: Callable[..., None]) -> Callable[..., None]:
    """Typer reads options off a signature, so `settings` is swapped for the options behind it."""

    def command(*, _context: typer.Context, **values: Any) -> None:
        given = {option.name: values.pop(option.name) for option in SHARED}
        # The verb's context inherits `obj` from that of the options before it.
        _context.obj = (_context.obj or Settings()).updated(given)
        function(_context.obj, **values)

    keyword = inspect.Parameter.KEYWORD_ONLY
    own = list(inspect.signature(function, eval_str=True).parameters.values())[1:]
    context = inspect.Parameter("_context", keyword, annotation=typer.Context)
    parameters = [parameter.replace(kind=keyword) for parameter in (context, *own, *SHARED)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__doc__ = function.__doc__
    return command
