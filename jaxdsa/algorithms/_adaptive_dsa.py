"""Adaptive DSA."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting
from jaxdsa._core.compiling import choose, rarely
from jaxdsa.algorithms._chorus import Chorus
from jaxdsa.algorithms._geometry import directions, length, pairwise_distances
from jaxdsa.algorithms._shapes import FullShape, SparseShape
from jaxdsa.algorithms._tune import T

SWEEP, WIDE, CLOSE, FINISH = range(4)


class Hunt(NamedTuple):
    kind: Array
    leader: Array
    chorus: Chorus
    best: Scored
    level: Array
    age: Array
    stale: Array
    calm: Array


class Pod(NamedTuple):
    positions: Array
    bests: Scored
    transmission_times: Array
    hunt: Hunt
    spent: Array
    credit: Array
    pooling: Array


class AdaptiveDSA(Algorithm):
    name = "adaptive-dsa"

    population: int | None = setting(None, minimum=4)

    def size(self, dim):
        return self.population or 4 + int(3 * math.log(dim)) + T.lam

    def hunt(self, kind, leader, centre, size, pooling, context):
        space = context.space
        shape = (FullShape if space.dim <= 100 else SparseShape).round(space.dim, space.dtype)
        real = lambda v: jnp.asarray(v, space.dtype)
        zero = jnp.zeros((), np.int32)
        chorus = Chorus(centre, real(size), shape, jnp.zeros_like(centre), real(pooling))
        return Hunt(zero + kind, zero + leader, chorus, Scored(centre, real(jnp.inf)), real(jnp.inf), zero, zero, zero)

    def init(self, start, context):
        count, dtype = len(start.fitness), context.space.dtype
        centre = start.best().points
        if T.start: centre = start.take(jnp.argsort(start.fitness)[:count//2]).points.mean(0)
        hunt = self.hunt(FINISH, start.fitness.argmin().astype(np.int32), centre, T.size, 1, context)
        return Pod(start.points, start, jnp.full((count, count), jnp.inf, dtype), hunt, jnp.zeros(3, dtype),
                   jnp.array([T.p_sweep, T.p_wide, T.p_close], dtype), jnp.asarray(T.k1, dtype))

    def loop(self, pod, context):
        hunt, space, random = pod.hunt, context.space, context.random
        count, dim = pod.positions.shape
        chorus, sweeping = hunt.chorus, hunt.kind == SWEEP
        sounds = chorus.sing(count, context)
        index = jnp.arange(count, dtype=np.int32)
        axes = ((hunt.age * (count - 1) + index) % dim)[:, None] == jnp.arange(dim, dtype=np.int32)
        axes &= index[:, None] > 0
        u = random.signed((count, 1))
        along = jnp.sign(u) * 0.7 * jnp.exp(-T.sweep_dec * math.log(10) * abs(u)) * space.width
        echoes = yield chorus.centre + jnp.where(sweeping, jnp.where(axes, along, 0), chorus.offsets(sounds.steps, context))
        found, fitness = echoes.best(), echoes.fitness
        best = hunt.best.improved_by(found)

        offers = jnp.where(axes & (fitness < fitness[0])[:, None], fitness[:, None], jnp.inf)
        wins = (offers == offers.min(axis=0)) & (offers < jnp.inf)
        merged = jnp.where(wins.any(axis=0), jnp.where(wins, echoes.points, -jnp.inf).max(axis=0), chorus.centre)
        merged = jnp.where(fitness[0] > hunt.best.fitness, best.points, merged)
        leapt = ((fitness < jnp.minimum(fitness[0], hunt.best.fitness)) & (abs(u[:, 0]) < 0.8)).any()

        learnt = chorus.learn(sounds, fitness, context)
        learnt = learnt._replace(centre=jnp.where(sweeping, merged, learnt.centre))
        worst = fitness.max()
        spread = worst - found.fitness
        eps = np.finfo(space.dtype).eps
        level = jnp.sort(fitness)[count // 2]
        progress = jnp.where(sweeping, leapt, (level < hunt.level) | (found.fitness < hunt.best.fitness))
        stale = jnp.where(progress, 0, hunt.stale + 1)
        record = pod.bests.fitness.min()
        flat = spread <= 16 * eps * abs(found.fitness)
        hopeless = T.hopeless * spread < best.fitness - record
        tiny = (abs(echoes.points - echoes.points[0]) <= 8 * eps * abs(chorus.centre)).all()
        calm = jnp.where(flat | hopeless | tiny, hunt.calm + 1, 0)
        patience = T.stale * (30 + 10 * dim**1.5 / count) * chorus.pooling
        over = jnp.where(sweeping, stale * (count - 1) > T.sweep * dim, (calm >= 3 * chorus.pooling) | (stale > patience))
        hunt = Hunt(hunt.kind, hunt.leader, learnt, best, jnp.minimum(level, hunt.level), hunt.age + 1, stale, calm)
        return rarely(over, lambda pod: self.regroup(pod, context), pod._replace(hunt=hunt))

    def regroup(self, pod, context):
        hunt, space, random = pod.hunt, context.space, context.random
        count, dim = pod.positions.shape
        record = pod.bests.fitness.min()
        won = hunt.best.fitness < record - 1e-9 * abs(record)
        led = jnp.arange(count, dtype=np.int32) == hunt.leader
        positions = jnp.where(led[:, None], hunt.best.points, pod.positions)
        bests = pod.bests.improved_by(Scored(hunt.best.points, jnp.where(led, hunt.best.fitness, jnp.inf)))
        distances = pairwise_distances(context.relative(positions)) / math.sqrt(dim)
        delays = jnp.maximum(jnp.ceil(distances / T.callspeed), 1)
        times = pod.transmission_times
        times = jnp.where((bests.fitness[:, None] > bests.fitness) & (times > delays), delays, times) - 1
        heard = jnp.where(times <= 0, bests.fitness, jnp.inf)
        bests = bests.improved_by(Scored(bests.take(heard.argmin(axis=1)).points, heard.min(axis=1)))
        times = jnp.where(times <= 0, jnp.inf, times)

        arm = jnp.arange(3, dtype=np.int32) == hunt.kind
        spent = pod.spent + jnp.where(arm, hunt.age, 0)
        credit = pod.credit * jnp.where(arm, jnp.where(won, T.win, T.lose), 1)
        kind = jnp.where((hunt.kind == SWEEP) & won, FINISH, (spent / credit).argmin()).astype(np.int32)
        leader = jnp.where((kind == SWEEP) | (kind == FINISH), bests.fitness.argmin(), random.integers((), count)).astype(np.int32)
        known = bests.points[leader]
        dk = length(context.relative(positions[leader] - known)) / math.sqrt(dim)
        radius = jnp.where(dk > 1e-3, dk, 0.4) * 10 ** (-T.rdec * random.uniform())
        heading = directions(context, ()) * math.sqrt(dim)
        encircling = space.clip(known + radius * heading * space.width)
        anywhere = context.redraw(known)
        alone = dk == 0
        close_centre = jnp.where(alone, anywhere, encircling)
        close_size = jnp.where(alone, T.own * 10 ** (-T.rdec * random.uniform()), T.csize * radius)
        centre = jnp.where(kind == WIDE, encircling if T.wcentre else anywhere, jnp.where(kind == CLOSE, close_centre, known))
        size = jnp.where(kind == WIDE, T.wsize, jnp.where(kind == CLOSE, close_size, T.fin))
        pooling = jnp.where(kind == WIDE, pod.pooling, jnp.where(kind == CLOSE, T.kc, 1))
        new = self.hunt(kind, leader, centre, size, pooling, context)
        return Pod(positions, bests, times, new, spent, credit, pod.pooling * jnp.where(kind == WIDE, T.grow, 1))
