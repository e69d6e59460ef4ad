"""Adding, replacing, removing and readdressing the agents of a volume that is in use."""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial

from twinveil.engine.engine import Engine
from twinveil.errors import AgentRefusedError, AgentUnreachableError
from twinveil.fleet import placement
from twinveil.fleet.balancing import members_of, spread
from twinveil.fleet.growth import reserve
from twinveil.fleet.moving import move_partitions
from twinveil.fleet.sharing import lacks_levels, proven_sharer
from twinveil.links import enrolment
from twinveil.links.links import Links
from twinveil.links.requester import ask_agent
from twinveil.recovery.checkpoint import take_checkpoint
from twinveil.state.meta import Member, find_member, readdress
from twinveil_protocol.wire import messages as m
from twinveil_protocol.wire.invite import Invite
from twinveil_protocol.wire.limits import MAX_AGENTS

_DISMISSAL_SECONDS = 5
_SIGN_OF_LIFE_SECONDS = 3


class Membership:
    """Changes to the list of a volume's agents. `Roster` runs them one at a time.

    `dial_as_stranger` connects with no certificate, as a client must until an agent has enrolled
    it. An `heir` is an agent that takes over the partitions of one that leaves.
    """

    def __init__(
        self, engine: Engine, dial_as_stranger: enrolment.StrangerDialer, now: Callable[[], float]
    ) -> None:
        self._engine = engine
        self._meta = engine.state.meta
        self._dial_as_stranger = dial_as_stranger
        self._now = now

    async def add(self, invite: Invite, cloud: int | None, replaces: str | None) -> Member:
        """Repeating an add that was interrupted finishes it."""
        leaving = None if replaces is None else find_member(self._meta.members, replaces)
        known = [x for x in self._meta.members if x.fingerprint == invite.fingerprint]
        if known and known[0] is leaving:
            raise ValueError("an agent cannot replace itself")
        if leaving is not None and cloud not in (None, leaving.cloud):
            raise ValueError(f"{leaving.title} is in cloud {leaving.cloud}, not {cloud}")
        cloud = cloud if leaving is None else leaving.cloud
        if known and cloud not in (None, known[0].cloud):
            raise ValueError(f"{known[0].title} cannot serve both clouds of a volume")
        member = known[0] if known else await self._enrol(invite, cloud, leaving)
        if leaving is not None:
            await self._remove(leaving, heir=member)
        else:
            await self._try_peer_links(member)
            await spread(self._engine, member.cloud, members_of(self._engine, member.cloud))
        return member

    async def _enrol(self, invite: Invite, cloud: int | None, leaving: Member | None) -> Member:
        meta, everyone = self._meta, self._meta.members + self._meta.former
        if meta.local or len(meta.members) == MAX_AGENTS:
            raise ValueError(f"a volume has at most {MAX_AGENTS} agents, and a local one no more")
        # Enrolling can be repeated, so a mistake found below does not cost the invite.
        welcome = await enrolment.enrol(self._dial_as_stranger, invite, meta.identity.certificate)
        member = enrolment.as_member(max(x.index for x in everyone) + 1, 0, invite, welcome)
        if (sharer := await self._sharer(member, leaving)) is not None:
            member.store = sharer.store
        if cloud is None:
            # The cloud comes from the user or from proof, and never from what the agent says.
            proofs = [x for x in everyone if x is sharer or x.certificate == member.certificate]
            cloud = proofs[0].cloud if proofs else 0 if meta.parameters.clouds == 1 else None
        if cloud is None or cloud not in range(meta.parameters.clouds):
            choices = " or ".join(map(str, range(meta.parameters.clouds)))
            raise ValueError(f"say which cloud the agent at {invite.address} is in: {choices}")
        member.cloud = cloud
        enrolment.check_apart(member, everyone)
        enrolment.check_fits(meta.parameters, member.title, welcome)
        await reserve(self._engine, member, meta.parameters)

        def join() -> None:
            # An agent that comes back starts afresh, whatever it remembers of its last time.
            meta.former = [x for x in meta.former if x.certificate != member.certificate]
            meta.members.append(member)

        if any(x.certificate == member.certificate and x.joined for x in meta.former):
            await self._dismiss(member, m.Leave, self._engine.timeout)
        await self._engine.between_sessions(join)
        return member

    async def _sharer(self, newcomer: Member, leaving: Member | None) -> Member | None:
        """An agent whose store the newcomer shares. A false claim to one is refused."""
        claimed = next((x for x in self._meta.members if x.store == newcomer.store), None)
        try:
            if leaving is not None:
                timeout = min(self._engine.timeout, _SIGN_OF_LIFE_SECONDS)
                await ask_agent(self._engine.dial, leaving, timeout, lambda _: asyncio.sleep(0))
            sharer = await proven_sharer(self._engine, newcomer)
        except (AgentUnreachableError, AgentRefusedError):
            if leaving is None:
                raise
            # The user has named the cloud, so all that is at stake is whether the levels are there.
            sharer = None if not claimed or await lacks_levels(self._engine, newcomer) else claimed
        if claimed is not None and sharer is None:
            raise ValueError(
                f"{newcomer.title} reports the same store as {claimed.title}, but does not see "
                "what that one writes. If its store is a copy, give it an empty one instead"
            )
        return sharer

    async def _try_peer_links(self, member: Member) -> None:
        """A newcomer that cannot reach the others must not get partitions, nor stay."""
        try:
            async with self._engine.paused():
                await self._engine.in_session(lambda session: session.try_peer_links(member))
        except AgentUnreachableError:
            if member.index not in self._meta.placement[member.cloud]:
                await self._engine.between_sessions(partial(self._drop, member))
            raise

    async def remove(self, agent: str) -> None:
        """Repeating a removal that was interrupted finishes it."""
        unfinished = [member for member in self._meta.former if member.joined]
        await self._remove(find_member(self._meta.members + unfinished, agent), heir=None)

    async def _remove(self, member: Member, heir: Member | None) -> None:
        meta = self._meta
        if member in meta.members:
            others = [x for x in members_of(self._engine, member.cloud) if x is not member]
            if not others:
                raise ValueError(f"{member.title} is the last in its cloud: add another first")
            homes = meta.placement[member.cloud]
            owned = [p for p, agent in enumerate(homes) if agent == member.index]
            sharing = [x for x in others if x.store == member.store]
            if heir is not None or sharing:
                # Evenly and without asking anyone, since this is also how a dead agent leaves.
                heirs = [heir] if heir is not None else sharing
                counts = [placement.Server(carried=homes.count(x.index)) for x in heirs]
                chosen = placement.place([1] * len(owned), counts, None, placement.greedy)
                moves = {p: heirs[i].index for p, i in zip(owned, chosen, strict=True)}
                await move_partitions(self._engine, member.cloud, moves)
            elif owned:
                await spread(self._engine, member.cloud, others)
            await self._engine.between_sessions(partial(self._drop, member))
        # The last checkpoint needs this agent, and so must be replaced before the agent leaves.
        async with self._engine.paused(settle=meta.checkpoint_at is not None):
            if meta.checkpoint_at is not None:
                await take_checkpoint(self._engine, self._now())
            else:
                await self._engine.in_session(lambda session: session.touch())
        with contextlib.suppress(AgentUnreachableError, AgentRefusedError):
            shared = any(x.store == member.store for x in meta.members)
            await self._dismiss(member, m.Leave if shared else m.Destroy, _DISMISSAL_SECONDS)
            member.joined = False
            self._engine.state.save_meta()
            await self._engine.durable()

    def _drop(self, member: Member) -> None:
        member.tokens, member.joined = (), True  # until it confirms that it has left
        self._meta.members.remove(member)
        self._meta.former.append(member)

    async def _dismiss(
        self, member: Member, kind: type[m.Leave | m.Destroy], timeout: float
    ) -> None:
        async def ask(links: Links) -> None:
            await links[member.index].ask(
                kind(op=links.op(), volume=self._meta.keys.volume), m.Done
            )

        await ask_agent(self._engine.dial, member, timeout, ask)

    async def set_address(self, agent: str, address: str) -> None:
        """Record a new address, but only once the agent has answered there with its certificate."""
        if self._meta.local:
            raise ValueError("a local volume starts its own agents, on new ports each time")
        moved = find_member(self._meta.members, agent).model_copy()
        readdress([moved], agent, address)
        await ask_agent(self._engine.dial, moved, self._engine.timeout, lambda _: asyncio.sleep(0))
        await self._engine.between_sessions(partial(readdress, self._meta.members, agent, address))
