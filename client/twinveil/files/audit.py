"""Names the suspects, files that share blocks wrongly or once did, and finds which are intact."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from twinveil.files.catalogue.entries import ROOT, Content, File
from twinveil.files.catalogue.paths import VolumePath
from twinveil.files.catalogue.space import Space
from twinveil.files.catalogue.suspects import Suspects, overlapping
from twinveil.files.catalogue.tree import Tree
from twinveil.files.contents import Verdict, read_content
from twinveil.files.transfer import Transfer

if TYPE_CHECKING:
    from twinveil import AsyncVolume


@dataclass(frozen=True)
class Finding:
    path: VolumePath
    shares_blocks: bool
    intact: bool | None  # None if it was not read


async def audit(volume: "AsyncVolume", *, read: bool) -> list[Finding]:
    """With `read`, the suspects are read in one transfer. If there are none, it makes no access.

    It changes nothing, so it can run beside the volume's one `Catalogue`.
    """
    if volume.status().contents != "files":
        return []
    suspects = await _suspects(volume)
    verdicts = {content: Verdict() for _, content, _ in suspects if read}
    if verdicts:
        async with Transfer(volume) as transfer:
            for content, verdict in verdicts.items():
                await read_content(transfer, content, verdict)
        suspects = await _suspects(volume)  # one that went meanwhile may have lost its blocks
    findings = (
        Finding(path, shares, verdicts[content].intact if content in verdicts else None)
        for path, content, shares in suspects
    )
    return [finding for finding in findings if finding.shares_blocks or not finding.intact]


async def _suspects(volume: "AsyncVolume") -> list[tuple[VolumePath, Content, bool]]:
    tree = Tree(records := await volume.read_records())
    files = [(path, entry.content) for path, entry in tree.walk(ROOT) if isinstance(entry, File)]
    contents = [content for _, content in files]
    keys = overlapping(contents, Space(volume, contents).shared)
    suspects = Suspects(records, keys)
    return [(path, x, x.mask_key in keys) for path, x in files if x in suspects]
