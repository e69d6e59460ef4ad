"""One request, from its signature to its answer."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from aiohttp import web

from twinveil import Access, TwinveilError, VolumeFullError
from twinveil.files.catalogue.catalogue import Catalogue
from twinveil.files.contents import DamagedFileError
from twinveil.frontends.s3.operations.call import Call, Shared
from twinveil.frontends.s3.operations.routes import changes_something, route_of
from twinveil.frontends.s3.store import uploads, users
from twinveil.frontends.s3.store.listing import Index
from twinveil.frontends.s3.store.transfers import Transfers
from twinveil.frontends.s3.wire import signatures
from twinveil.frontends.s3.wire.answer import Answer
from twinveil.frontends.s3.wire.errors import S3Error
from twinveil.frontends.s3.wire.request import Request

log = logging.getLogger(__name__)


class Gateway:
    """`domain` is the one under which a host's name can be a bucket's."""

    def __init__(self, catalogue: Catalogue, pad_to_bytes: int, domain: str) -> None:
        self.shared = Shared(Index(catalogue), Transfers(pad_to_bytes))
        self.calls = Counter[str]()  # by S3's name for them
        self.errors = Counter[str]()  # by code
        self._domain = domain
        self._in_outage = False

    async def _latest(self) -> Index:
        """With all that any process has committed, removals of users included."""
        index = self.shared.index
        if (catalogue := await index.catalogue.latest()) is not index.catalogue:
            if self.shared.index.catalogue is not catalogue:
                self.shared.index = Index(catalogue)
            return self.shared.index
        return index

    async def answer(self, http: web.BaseRequest, admit: Callable[[], None]) -> web.StreamResponse:
        """`admit` is called once the caller is known, and may refuse it."""
        answer, call = Answer(http), None
        try:
            call = await self._authenticated(Request(http, self._domain), answer)
            admit()
            return await self._carry_out(call)
        except Exception as error:
            refusal = self._as_refusal(error)
        self.errors[refusal.code] += 1
        level = logging.WARNING if refusal.status == 403 else logging.DEBUG
        log.log(level, "refused", extra={"reason": refusal.code})
        response = await answer.fail(refusal)
        if call is None:  # a stranger keeps no connection
            response.force_close()
        return response

    async def _authenticated(self, request: Request, answer: Answer) -> Call:
        claim = signatures.claim_of(request)
        index = await self._latest()
        if (user := users.find(index.catalogue.tree, claim.access_key_id)) is None:
            raise S3Error("InvalidAccessKeyId", AWSAccessKeyId=claim.access_key_id)
        signer = signatures.verify(request, claim, user.secret_access_key, time.time())
        return Call(request, answer, user, claim.region, signer, index, self.shared)

    async def _carry_out(self, call: Call) -> web.StreamResponse:
        """Rights come first, so that a refusal says nothing of what exists."""
        request, user = call.request, call.user
        if request.bucket and not user.may_use(request.bucket):
            raise S3Error("AccessDenied")
        if user.read_only and changes_something(request):
            raise S3Error("AccessDenied")
        route = route_of(request)
        self.calls[route.name] += 1
        return await route.carry_out(call)

    def _as_refusal(self, error: Exception) -> S3Error:
        """The text of an error can name files, agents and folders, so no caller or log gets it."""
        if isinstance(error, S3Error):
            return error
        if isinstance(error, ConnectionError | TimeoutError):  # the caller left, or stopped reading
            return S3Error("RequestTimeout")
        if isinstance(error, VolumeFullError):
            return S3Error("InsufficientCapacity")
        if isinstance(error, DamagedFileError):
            log.error("damaged object")
            return S3Error("InternalError", "Part of the object is lost. Put it again.")
        if isinstance(error, TwinveilError):
            self._in_outage = True
            log.warning("request failed", extra={"reason": type(error).__name__})
            return S3Error("ServiceUnavailable")
        log.error("unexpected failure", exc_info=error)
        return S3Error("InternalError")

    async def probe(self) -> None:
        """Raises TwinveilError unless requests can be served.

        It makes an access only after a request has failed, to find out when the outage is over.
        """
        try:
            catalogue = (await self._latest()).catalogue
            if self._in_outage or getattr(catalogue.volume.status(), "stopped", False):
                await catalogue.volume.access([Access(None)], contents="files")
                self._in_outage = False
        except TwinveilError as error:
            raise TwinveilError(type(error).__name__) from error

    async def expire_uploads(self, seconds: float) -> None:
        catalogue = (await self._latest()).catalogue
        before_ns, busy = time.time_ns() - int(seconds * 1e9), self.shared.arrivals
        if uploads.abandoned(catalogue.tree, before_ns, busy):
            async with catalogue.editing() as edit:
                for upload in (expired := uploads.abandoned(edit, before_ns, busy)):
                    uploads.drop(edit, upload)
            log.info("uploads expired", extra={"count": len(expired)})
