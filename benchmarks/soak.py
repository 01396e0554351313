"""Many rounds with seeded faults: soak.py [ROUNDS] [SEED].

Every decoded file is compared with its original. Faults strike peer3, peer4 and peer5, so that the
controller, peer1 and peer2 live through all rounds and show any leak.
"""

import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median

import trio
from common import harness, isolate, row, status_kib

from testbed._control import commands, messages
from testbed._deploy.recorder import Output
from testbed._deploy.remote import Remote
from testbed._results.records import RoundReport

NAMES = harness.peer_names(5)
WATCHED, VICTIMS = ["controller", *NAMES[:2]], NAMES[2:]
FAULTS = {"none": 60, "loss": 25, "kill": 5, "freeze": 3, "deafen": 3, "damage": 2, "kill two": 2}
HANG_SECONDS = 60


class Soak:
    def __init__(self, daemons: harness.Daemons, files: dict[str, bytes], seed: int) -> None:
        self.daemons, self.files, self.chance = daemons, files, random.Random(seed)
        self.remote = Remote(("127.0.0.1", daemons.port), daemons.token_file)
        self.outcomes: Counter[tuple[str, str]] = Counter()
        self.compared, self.longest_seconds = 0, 0.0

    async def set_loss(self, peer: str, loss: str) -> None:
        await self.remote.ask(commands.AskChannel({"loss": loss}, peer), commands.StatusIs)

    async def strike(self, fault: str, victims: list[str], after_seconds: float) -> None:
        await trio.sleep(after_seconds)
        if fault == "freeze":
            self.daemons.send_signal(victims[0], signal.SIGSTOP)
        for name in victims[: {"kill": 1, "kill two": 2}.get(fault, 0)]:
            self.daemons.kill(name)

    async def round(self) -> None:
        chance, out = self.chance, self.daemons.folder / "out"
        (fault,) = chance.choices([*FAULTS], [*FAULTS.values()])
        victims = chance.sample(VICTIMS, 2)
        channel = {"rate": "20Mbit/s"} if fault in ("kill", "kill two", "freeze") else {}
        if fault == "loss":
            channel = {"loss": chance.choice(["1%", "10%", "40%"]), "burst": chance.choice("14")}
            channel |= {
                "jitter": chance.choice(["0", "2ms"]),
                "duplicate": chance.choice(["0", "5%"]),
            }
        elif fault == "deafen":
            await self.set_loss(victims[0], "100%")
        elif fault == "damage":
            (path,) = (self.daemons.folder / victims[0]).glob("*.data")
            with path.open("r+b") as file:
                file.seek(chance.randrange(path.stat().st_size - 100_000))
                file.write(chance.randbytes(100_000))
        request = commands.AskRound(channel=channel)
        demand = chance.choice(["distinct", "uniform"])
        seen: list[messages.Message] = []
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.strike, fault, victims, chance.uniform(0, 0.15))
            await self.remote.run_rounds(
                request,
                rounds=1,
                every_seconds=0,
                demand=demand,
                read_trace=None,
                output=Output(out),
                show=seen.append,
            )
        (report,) = (each.report for each in seen if isinstance(each, commands.RoundOver))
        self.judge(fault, report, out)
        shutil.rmtree(out)
        await self.heal(fault, victims[0])

    def judge(self, fault: str, report: RoundReport, out: Path) -> None:
        self.outcomes[fault, report.outcome] += 1
        self.longest_seconds = max(self.longest_seconds, report.seconds)
        for path in out.glob("round-*/*/*"):
            assert path.read_bytes() == self.files[path.name], f"wrong file: {path}"
            self.compared += 1
        assert report.ok or fault in ("damage", "kill two"), (fault, report)
        assert report.outcome == "verified" or fault not in ("none", "loss"), (fault, report)

    async def heal(self, fault: str, victim: str) -> None:
        if fault == "deafen":
            await self.set_loss(victim, "0")
        elif fault == "freeze":
            self.daemons.send_signal(victim, signal.SIGCONT)
        elif fault == "damage":  # The round may not have touched the damage; a restart finds it.
            self.daemons.kill(victim)
        for name in sorted(set(NAMES) - set(self.daemons.processes)):
            self.daemons.start_peer(name)
        while fault not in ("none", "loss"):
            await trio.sleep(0.1)
            if (await self.remote.ask(commands.AskStatus(), commands.StatusIs)).status.ready:
                break

    def usage(self, name: str) -> tuple[int, int]:
        pid = self.daemons.processes[name].pid
        return status_kib(pid, "RssAnon"), len(os.listdir(f"/proc/{pid}/fd"))


async def main(rounds: int = 1000, seed: int = 1) -> None:
    chance, began = random.Random(seed), time.perf_counter()
    files = {
        f"{number}.bin": chance.randbytes(chance.randint(200_000, 600_000)) for number in range(6)
    }
    settings = {"top": "survive = 1", "library": 'path = "library"', "network": 'deadline = "3 s"'}
    topology = harness.peers_toml([0.3, 0.4, 0.5, 0.6, 0.7], **settings)
    with tempfile.TemporaryDirectory() as folder, harness.Daemons(folder, topology) as daemons:
        (daemons.folder / "library").mkdir()
        for name, content in files.items():
            (daemons.folder / "library" / name).write_bytes(content)
        soak, samples = Soak(daemons.start(NAMES), files, seed), []
        for _ in range(rounds):
            with trio.fail_after(HANG_SECONDS):
                await soak.round()
            samples.append({name: soak.usage(name) for name in WATCHED})
    row(f"{rounds} rounds, seed {seed}", f"{time.perf_counter() - began:.0f} s")
    for (fault, outcome), count in sorted(soak.outcomes.items()):
        row(f"  {fault}: {outcome}", str(count))
    row("decoded files equal to their originals", f"{soak.compared} of {soak.compared}")
    row("longest round", f"{soak.longest_seconds:.1f} s")
    tenth = max(1, rounds // 10)
    for name in WATCHED:
        for column, (what, scale) in enumerate((("MiB", 1024), ("descriptors", 1))):
            early, late = (
                median(sample[name][column] for sample in part) / scale
                for part in (samples[tenth : 2 * tenth], samples[-tenth:])
            )
            label = f"{name}: {what}, median of second and last tenth"
            row(label, f"{early:.1f} -> {late:.1f}", "flat", late <= 1.1 * early + 1)


if __name__ == "__main__":
    isolate()
    trio.run(main, *map(int, sys.argv[1:]))
