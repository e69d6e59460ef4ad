"""The table keeps up with the sources and the tests. `make mutants` plants its flaws."""

from tests.mutants.mutant import TableError, load_table, package_folders, read_sources


def test_every_mutant_has_one_place_in_the_sources_and_one_test():
    table, sources, stale = load_table(), read_sources(package_folders()), []
    for mutant in table:
        try:
            mutant.planted(sources)
            mutant.node()
        except TableError as error:
            stale.append(str(error))
    assert not stale, "\n".join(stale)
    assert len({mutant.name for mutant in table}) == len(table)
