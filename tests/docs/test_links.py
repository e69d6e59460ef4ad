"""Every link, anchor, path and name of code that a page mentions exists."""

import pkgutil
import re
from collections import Counter
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.docs.examples import CHECKOUT, PAGES

PACKAGES = sorted(x.parent for x in CHECKOUT.glob("*/twinveil*/__init__.py"))
# A path is known by its first folder: one of the checkout's, or for a module, one of a package's.
TOPS = {".ci", "bench", "docs", "examples", "infra", "tests", *(x.parent.name for x in PACKAGES)}
PATH = re.compile(r"(?<![\w./:$~-])[\w.-]+/[\w./*-]*")
LAYERS = "api|engine|links|oram|recovery|state"
NAME = re.compile(rf"(?:twinveil_\w+|{LAYERS})(?:\.\w+)+(?<!\.db)(?<!\.md)(?<!\.py)")


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text("utf-8"))


def inline(page):
    return [child for token in tokens(page) for child in token.children or ()]


def anchors(page):
    """As GitHub makes them from headings."""
    found, seen, all_tokens = set(), Counter(), tokens(page)
    for index, token in enumerate(all_tokens):
        if token.type == "heading_open":
            title = "".join(child.content for child in all_tokens[index + 1].children)
            slug = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
            seen[slug] += 1
    return found


def broken_links(page):
    for token in inline(page):
        link = token.attrGet("href") or token.attrGet("src")
        if link and not (url := urlsplit(link)).scheme:
            target = page.parent / unquote(url.path) if url.path else page
            if not target.exists() or (url.fragment and url.fragment not in anchors(target)):
                yield link


def missing_paths(page):
    for token in (*tokens(page), *inline(page)):
        if token.type in ("code_inline", "code_block", "fence"):
            for path in PATH.findall(token.content):
                if path.partition("/")[0] in TOPS or path.endswith(".py"):
                    pattern = path.rstrip("./").replace("VERSION", "*")  # any release
                    if not any(any(root.glob(pattern)) for root in (CHECKOUT, *PACKAGES)):
                        yield path


def missing_names(page):
    """A dotted name is in the client's package, unless it starts with another's."""
    for token in inline(page):
        if token.type == "code_inline" and NAME.fullmatch(name := token.content):
            try:
                pkgutil.resolve_name(name if name.startswith("twinveil_") else f"twinveil.{name}")
            except (ImportError, AttributeError):
                yield name


def faults(page):
    return [*broken_links(page), *missing_paths(page), *missing_names(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda x: str(x.relative_to(CHECKOUT)))
def test_all_that_a_page_mentions_exists(page):
    assert faults(page) == []


def test_the_readme_lists_every_page():
    links = {token.attrGet("href") for token in inline(CHECKOUT / "README.md")}
    assert {f"docs/{page.name}" for page in CHECKOUT.glob("docs/*.md")} <= links


def test_planted_faults_are_found(tmp_path):
    (tmp_path / "other.md").write_text("# A `b`, c\n\n# Twice\n# Twice\n```\n# Comment\n```\n")
    (page := tmp_path / "page.md").write_text(
        "# Here\n"
        "[a](#here) [a](other.md#a-b-c) [a](other.md#twice-1) [a](https://example.org/x)\n"
        "`tests/docs/` `oram/plans.py` `oram.plans.Access.apply` `state.db` `s3://docs/x`\n\n"
        "| x |\n|---|\n| [a](#gone) [a](gone.md) [a](other.md#comment) ![a](gone.png) |\n\n"
        "`pytest tests/gone` `cli/gone.py` `oram.plans.Gone` `twinveil_agent.gone`\n"
    )
    assert faults(page) == [
        *("#gone", "gone.md", "other.md#comment", "gone.png"),
        *("tests/gone", "cli/gone.py", "oram.plans.Gone", "twinveil_agent.gone"),
    ]
