"""The lease on a real PostgreSQL, with no service around it."""

import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from dispatchd.journal.interface import JournalError
from dispatchd.journal.lease import Lease
from dispatchd.settings.service import Settings
from tests.integration.postgres import PostgreSQL
from tests.integration.servers import wait_for


@pytest.fixture
def seeker(postgres_url):
    """Makes a started lease, whose replica has the broker."""
    with ExitStack() as stack:

        def make(name, url=postgres_url, area="north", lease="60s", loop=None):
            settings = Settings(area=area, fleet="none", journal={"url": url, "lease": lease})
            each = Lease(settings, name, lambda: not (loop and loop.hung), lambda: None)
            each.has_broker = True
            each.start()
            stack.callback(each.stop)
            return each

        yield make


def won(lease):
    return wait_for(lambda: lease.term, "the lease")


def write(journal, value):
    journal.saved.remember("key", value)
    journal.commit()


def test_of_many_that_start_at_once_one_leads_in_each_area(seeker):
    north, south = [seeker(f"n{i}") for i in range(4)], seeker("s", area="south")
    (term,) = wait_for(lambda: [each.term for each in north if each.term], "a leader")
    wait_for(lambda: term.standbys == 3, "three standbys")
    assert [each.term for each in north if each.term] == [term]
    assert won(south).lease_id != term.lease_id


def test_the_database_refuses_a_commit_whatever_the_old_leaders_clock_says(seeker, postgres, postgres_url):
    loop = SimpleNamespace(hung=False)
    first = seeker("a", loop=loop)
    with closing(first.open_journal(term := won(first))) as journal:
        write(journal, "in time")
        loop.hung = True
        with postgres.connect(postgres_url) as connection:
            connection.execute("UPDATE dispatchd_north.lease SET expires = now()")
        second = seeker("b")
        with closing(second.open_journal(won(second))):
            assert term.held
            with pytest.raises(JournalError, match="no longer leads"):
                write(journal, "too late")
        assert not term.held
    with closing(second.open_journal(second.term)) as journal:
        assert journal.saved.recall("key") == "in time"


def test_a_loop_that_hangs_inside_a_transaction_loses_the_lease_and_the_transaction(seeker):
    loop = SimpleNamespace(hung=False)
    first = seeker("a", lease="2s", loop=loop)
    with closing(first.open_journal(term := won(first))) as journal:
        second = seeker("b", lease="2s")
        with pytest.raises(JournalError), journal.database.transaction() as connection:
            journal.fence(connection)
            connection.execute("INSERT INTO state VALUES ('key', '1')")
            assert term.confirm()  # A renewal does not wait for the transaction.
            loop.hung = True
            won(second)
        assert not term.held
    with closing(second.open_journal(second.term)) as journal:
        assert journal.saved.recall("key") is None


def test_a_takeover_waits_for_a_commit_that_is_under_way(seeker):
    first = seeker("a")
    with closing(first.open_journal(term := won(first))) as journal:
        second = seeker("b")
        wait_for(lambda: term.standbys, "a standby")
        with journal.database.transaction() as connection:
            journal.fence(connection)
            first.give_up(term, pause_s=60)
            time.sleep(0.5)
            assert not second.term
        won(second)


def test_without_the_broker_a_replica_leads_only_if_no_other_could(seeker):
    first = seeker("a")
    term, second = won(first), seeker("b")
    wait_for(lambda: term.standbys, "a standby")
    first.has_broker = False
    first.give_up(term)
    won(second)
    second.stop()
    won(first)


def test_a_restart_of_the_server_ends_the_term_since_commits_may_be_missing(seeker):
    with PostgreSQL() as server:
        lease = seeker("a", url=server.url)
        with closing(lease.open_journal(term := won(lease))) as journal:
            server.restart()
            with pytest.raises(JournalError, match="no longer leads"):
                write(journal, 1)
        lease.give_up(term)
        assert won(lease).confirm()
        lease.stop()
