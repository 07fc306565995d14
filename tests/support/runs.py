"""A set of channels with a real store, which can be stopped, started and reloaded at any point."""

import asyncio
from contextlib import closing

from stabvard.alerts.stale import Now
from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.cli.importing import import_into
from stabvard.cli.state_folder import StateFolder, show
from stabvard.daemon.archive import Archive
from stabvard.daemon.control.requests import Exclude, Undo
from stabvard.running.thinning.digest import ThinningLimits
from stabvard.store.past import reading
from stabvard.store.schema import FILE_NAME
from stabvard.store.store import Store
from tests.support.channels import configured

SOURCES = {"s": {"kind": "tcp", "host": "127.0.0.1", "port": 1}}


SMALL = ThinningLimits(most_exact=1 << 15, newest=1 << 14, most_cells=1 << 13)
"""With these, a window of 40,000 slots is thinned as one of millions is."""


def document(channels, **defaults):
    return {"sources": SOURCES, "defaults": {"source": "s", **defaults}, "channels": channels}


class Run:
    """Time is whatever the test says that it is."""

    def __init__(self, folder, document, limits=None):
        self._folder, self._limits = folder, limits or ThinningLimits()
        self.news, self.notes = [], []
        self.channels = ChannelSet()
        self.reload(document)

    def __getitem__(self, name):
        return self.channels.members[name]

    def reload(self, document):
        self._take_news()
        self._configured = configured(document, self._limits).channels
        with closing(Store(self._folder)) as store:
            self._specs = store.reader().decisions().applied_to(self._configured)
            stored = {
                spec.name: store.history(spec) for spec in self.channels.outdated(self._specs)
            }
            assert store.commit()  # the digests that it may have made
        self.channels.apply(self._specs, stored)
        self._document = document
        return self.commit()

    def commit(self):
        with closing(Store(self._folder)) as store:
            store.update(self.channels.take_updates())
            assert store.commit()
        return self

    def restart(self, document=None):
        self.commit()._take_news()
        self.channels = ChannelSet()
        return self.reload(document or self._document)

    def load(self, name, *logs, start=None):
        """Stop, import these lists of lines as files, and start again."""
        paths = [self._folder / f"{index}.log" for index in range(len(logs))]
        for path, lines in zip(paths, logs, strict=True):
            path.write_text("".join(f"{line}\n" for line in lines))
        self.commit()._take_news()
        folder = StateFolder(self._folder, self._configured)
        show(import_into(folder, name, list(map(str, paths)), start))
        self.channels = ChannelSet()
        return self.reload(self._document)

    def order(self, request):
        """One of the operator's requests, as the daemon carries it out."""
        self.commit()
        with StateFolder(self._folder, self._configured).opened() as holder:
            self.answer = holder.ask(request)
        return self.reload(self._document)

    def exclude(self, name, start, stop):
        return self.order(Exclude(channels=(name,), start=start, stop=stop, reason="a test"))

    def undo(self, number):
        return self.order(Undo(number=number))

    def entries(self, *types):
        with reading(self.catch_up().commit()._folder / FILE_NAME) as reader:
            return [each for each in reader.entries(None, None, None) if each.type in types]

    def past(self, name, start=None, stop=None):
        """The report of a stored stretch, as the API gives it."""
        archive = Archive(self.commit()._folder / FILE_NAME, lambda: self._specs)
        return asyncio.run(archive.stretch(self._specs[name], (start, stop))).report

    def send(self, lines, at=None, to=None):
        data = "".join(f"{line}\n" for line in lines).encode()
        for name, member in self.channels.members.items():
            if isinstance(member, Channel) and not member.parents and name in (to or [name]):
                member.feed(data, at)
        return self

    def tick(self, time):
        self.channels.tick(Now(time, time))

    def work(self, name, steps):
        """Some of the work that waits, and no more."""
        for job, _ in zip(self.channels.advance(name), range(steps), strict=False):
            if job:
                job.run()

    def catch_up(self):
        self.channels.catch_up()
        self._take_news()
        return self

    def _take_news(self):
        for name, member in self.channels.members.items():
            assert not member.errors, member.errors
            self.news += [(name, change) for change, _ in member.news]
            self.notes += member.notes
            member.news.clear()
            member.notes.clear()

    def changes(self):
        return [(change.alert, change.state) for _, change in self.catch_up().news]

    def report(self, name):
        member = self.catch_up()[name]
        length = max(member.spec.windows.values())
        return member.full_report(length) if isinstance(member, Channel) else member.report(length)

    def curve(self, name, estimator="oadev"):
        return {point.tau: point.value for point in self.report(name).curve(estimator)}
