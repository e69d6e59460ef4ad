"""Stores that rot, and clouds that are lost for good."""

from tests.simulation.disks import flipped
from tests.simulation.lies import hosts_in
from tests.simulation.world import Host

_KINDS = ("/levels/", "/mirrors/", "/checkpoints/")


def rot(world, cloud, random):
    """Change, cut short or delete one level, mirror or piece. Returns whether there was one."""
    bucket, kind = random.choice(hosts_in(world, cloud)).bucket, random.choice(_KINDS)
    keys = sorted(key for key in bucket.objects if kind in key and key[-1].isdigit())
    if not keys or not (data := bucket.objects.pop(key := random.choice(keys))):
        return False
    if (how := random.randrange(3)) == 1:
        bucket.objects[key] = flipped(data, random.randrange(8 * len(data)))
    elif how == 2:
        bucket.objects[key] = data[: random.randrange(len(data))]
    return True


def lose(*hosts):
    for host in hosts:
        host.party.kill()
        host.bucket.objects.clear()


async def newcomer(world, cloud, bucket=None):
    """The invite of a new agent, which is then the world's last host."""
    host = Host(world, cloud, bucket)
    await host.start()
    return await host.invite()
