"""The ways back from a lost, stale or stopped volume, and the way to remove one."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from itertools import compress

from twinveil.api.reports import status_of
from twinveil.engine.session import Session
from twinveil.errors import (
    AgentRefusedError,
    AgentUnreachableError,
    IntegrityError,
    LocalStateError,
    StaleStateError,
    TwinveilError,
)
from twinveil.links import enrolment
from twinveil.links.browser import Browser
from twinveil.links.links import Links
from twinveil.links.requester import Requester
from twinveil.oram.randomness import Randomness
from twinveil.recovery.checkpoint import download_checkpoint
from twinveil.recovery.keyfile import read_key, recovery_key
from twinveil.recovery.offers import Offers
from twinveil.recovery.read_out import Progress, ReadOut
from twinveil.setup import arguments, opening
from twinveil.setup.local_agents import CLOUDS_FOLDER
from twinveil.state.folder import STATE_FILE, Folder, PathLike
from twinveil.state.journal import Journal
from twinveil.state.meta import Member, RecoveryKey, find_member, readdress
from twinveil.state.snapshot import Importer
from twinveil.state.state import State
from twinveil_protocol.support.concurrency import together
from twinveil_protocol.transport.websocket import TlsDialer
from twinveil_protocol.wire.invite import Invite

log = logging.getLogger("twinveil")

_DOWNLOAD_FILE = "checkpoint.db"


@dataclass(frozen=True)
class Recovery:
    took_over: bool  # it is the same volume still, and not a copy under new keys
    checkpoint_at: datetime | None  # what a restore went back to
    lost_blocks: tuple[int, ...]  # these now read as zeros
    warnings: tuple[str, ...] = ()  # reasons to doubt that the checkpoint is the newest


@dataclass(frozen=True)
class Options:
    passphrase: str
    timeout: float
    agents: str | Sequence[str] | None
    skip_unreachable: bool
    progress: Progress | None


async def restore(
    key_file: PathLike, path: PathLike, addresses: Mapping[str, str], options: Options
) -> Recovery:
    key = await read_key(key_file, options.passphrase)
    # All are looked up before any changes, since one may move to where another was.
    moved = [find_member(key.members, agent) for agent in addresses]
    for member, address in zip(moved, addresses.values(), strict=True):
        readdress(key.members, member.name, address)
    async with AsyncExitStack() as stack:
        folder = Folder(path, new=True)
        stack.callback(folder.release)
        stack.callback(_tidy, folder)
        if key.local_clouds is not None:
            await opening.start_local(stack, os.fsdecode(key.local_clouds), key.members)
            moved = key.members
        warnings = tuple(await _download(folder, key, moved, options))
        for warning in warnings:
            log.warning("%s", warning)
        # A local volume's agents belong to its old folder, and so cannot be taken over.
        may_take_over = key.local_clouds is None and options.agents is None
        if may_take_over and (recovery := await _take_over(folder, options)):
            return replace(recovery, warnings=warnings)
        journal = await folder.open_journal(options.passphrase, _DOWNLOAD_FILE)
        stack.push_async_callback(journal.database.close)
        old = State(journal, Randomness())
        lost = await _read_out(old, folder, options)
        return Recovery(False, status_of(old).checkpoint_at, lost, warnings)


def _tidy(folder: Folder) -> None:
    folder.erase(_DOWNLOAD_FILE)
    folder.remove_if_empty(only_if_made=True)


async def _download(
    folder: Folder, key: RecoveryKey, moved: Sequence[Member], options: Options
) -> list[str]:
    """Returns warnings about the checkpoint that was chosen."""

    async def download(checkpoint: int, sources: Sequence[Browser]) -> list[Member]:
        folder.erase(_DOWNLOAD_FILE)
        journal = await folder.create_journal(options.passphrase, _DOWNLOAD_FILE)
        try:
            importer = Importer(journal)
            await download_checkpoint(key, checkpoint, sources, importer)
            state = await importer.finish(checkpoint, Randomness())
            _use_addresses(state.meta.members, [*moved, *offers.reached])
            state.save_meta()
            await journal.commit()
            return state.meta.members
        finally:
            await journal.database.close()

    async with Offers(key, TlsDialer(key.identity), options.timeout) as offers:
        return await offers.fetch_best(download, one_is_lost=options.skip_unreachable)


def _use_addresses(members: Sequence[Member], reached: Sequence[Member]) -> None:
    """An address that was given, or has just worked, beats the one in the checkpoint."""
    addresses = {member.certificate: member.address for member in reached}
    for member in members:
        member.address = addresses.get(member.certificate, member.address)


async def _take_over(folder: Folder, options: Options) -> Recovery | None:
    """The state is in its final place before any token changes, so an open can finish the job."""
    folder.rename(_DOWNLOAD_FILE, STATE_FILE)
    async with AsyncExitStack() as stack:
        journal = await folder.open_journal(options.passphrase)
        stack.push_async_callback(journal.database.close)
        state = State(journal, Randomness())
        try:
            await opening.start_engine(stack, folder, state, options.timeout)
            return Recovery(True, status_of(state).checkpoint_at, ())
        except TwinveilError as error:
            if any(member.tokens for member in state.meta.members):
                raise
            failure = error
    folder.rename(STATE_FILE, _DOWNLOAD_FILE)
    if not isinstance(failure, StaleStateError | IntegrityError):
        raise failure
    return None


async def salvage(path: PathLike, new_path: PathLike, options: Options) -> Recovery:
    async with AsyncExitStack() as stack:
        old_folder, old = await opening.unlock(stack, path, options.passphrase)
        opening.check_finished(old_folder, old.meta)
        folder = Folder(new_path, new=True)
        stack.callback(folder.release)
        stack.callback(_tidy, folder)
        if old.meta.local:
            await opening.start_local(stack, old_folder.path / CLOUDS_FOLDER, old.meta.members)
        return Recovery(False, None, await _read_out(old, folder, options))


async def _read_out(old: State, folder: Folder, options: Options) -> tuple[int, ...]:
    """Into a new volume on the agents given, or else on the old volume's."""
    passphrase, timeout = options.passphrase, options.timeout
    dial = TlsDialer(old.meta.identity)
    parameters = replace(old.parameters, first_height=old.parameters.height)
    async with AsyncExitStack() as stack:
        opening.erase_on_failure(stack, folder)
        if options.agents is None and not old.meta.local:
            members = [x.model_copy(update={"joined": False}) for x in old.meta.without_tokens()]
            meta = opening.new_meta(parameters, old.meta.identity, members, Randomness())
            meta.placement, meta.unfinished_read_out = old.meta.placement, True
            for member in members:
                undo = partial(enrolment.withdraw, dial, member, meta.keys.volume, None)
                opening.undo_on_failure(stack, undo)
            new = await opening.begin_volume(stack, folder, meta, passphrase, timeout)
        else:
            clouds, invites = parameters.clouds, list[Invite]()
            if options.agents is not None:
                clouds, invites = arguments.invites_or_local(options.agents)
            parameters = replace(parameters, clouds=clouds)
            new = await opening.create_volume(
                stack, folder, parameters, invites, passphrase, timeout, unfinished_read_out=True
            )
        read_out = ReadOut(old, dial, timeout, options.skip_unreachable)
        return tuple(await read_out.into(new.engine, options.progress))


async def destroy(path: PathLike, passphrase: str, timeout: float, skip_unreachable: bool) -> None:
    """`path` is a volume's folder, or its recovery file. The keys go last, so a retry works."""
    path = os.path.expanduser(path)
    if os.path.exists(path) and not os.path.isdir(path):
        key = await read_key(path, passphrase)
        if key.local_clouds is not None:
            raise ValueError("a local volume is all in its folder: destroy that instead")
        reached = await _reach(key, None, timeout, skip_unreachable)
        return await _destroy_in_clouds(key, reached, timeout, skip_unreachable)
    folder = Folder(path)
    try:
        journal = await folder.open_journal(passphrase)
        try:
            meta = State.load_meta(journal)
            if meta.takeover:
                raise LocalStateError(
                    f"the restore into {folder.path} was interrupted, and nothing was destroyed. "
                    "To start again, delete the folder. To remove the volume that it was "
                    "restoring, use `twinveil destroy --key FILE`"
                )
            if not meta.local:
                key = recovery_key(folder, meta)
                reached = await _reach(key, _state_if_whole(journal), timeout, skip_unreachable)
                await _destroy_in_clouds(key, reached, timeout, skip_unreachable)
        finally:
            await journal.database.close()
        left_by_killed_commands = [x.name for x in folder.path.iterdir() if x.is_socket()]
        folder.erase(*left_by_killed_commands, CLOUDS_FOLDER, _DOWNLOAD_FILE, STATE_FILE)
        folder.remove_if_empty(only_if_made=False)
    finally:
        folder.release()


def _state_if_whole(journal: Journal) -> State | None:
    """Damage to the rest of the state must not make a volume impossible to remove."""
    try:
        return State(journal, Randomness())
    except LocalStateError:
        return None


async def _reach(
    key: RecoveryKey, state: State | None, timeout: float, skip_unreachable: bool
) -> list[Member]:
    """The agents that answer, all heard before any deletes: half a volume is no use to anybody."""

    async def answers(member: Member) -> bool:
        async def enquire(links: Links) -> None:
            if state is not None:
                await Session(links, state).claim(state.meta.member(member.index))

        requester = Requester(TlsDialer(key.identity), [member], timeout)
        try:
            await requester.run(enquire)
        except StaleStateError:
            raise StaleStateError(
                "this folder is an out-of-date copy of a volume that has been used from another, "
                "so nothing was destroyed. To be rid of the copy, delete its folder. To remove "
                "the volume itself, use its current folder, or `twinveil key export FILE` and "
                "then `twinveil destroy --key FILE`"
            ) from None
        except AgentUnreachableError:
            if not skip_unreachable:
                raise
            return False
        except (AgentRefusedError, IntegrityError):
            pass  # an earlier try may have removed the volume there
        finally:
            await requester.close()
        return True

    return list(compress(key.members, await together(*map(answers, key.members))))


async def _destroy_in_clouds(
    key: RecoveryKey, members: Sequence[Member], timeout: float, skip_unreachable: bool
) -> None:
    dial = TlsDialer(key.identity)

    async def at(member: Member) -> None:
        try:
            await enrolment.destroy(dial, member, key.keys.volume, timeout)
        except (AgentUnreachableError, AgentRefusedError):
            if not skip_unreachable:
                raise

    await together(*map(at, members))
