import { mkdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { Child } from './child.js'
import { Side } from './side.js'
import { publicKey } from './tokens.js'

const PROFILES = fileURLToPath(new URL('../profiles/', import.meta.url))
const RAW_LOAD = new URL('../load/raw.js', import.meta.url)

/** What a scenario runs on: it starts processes, takes turns between contenders, and ends all that it started. */
export class Stage {
  #cleanups = []
  #sides = []
  #profile
  #onRelease

  constructor ({ size, rounds, profile = false, onRelease }) {
    this.size = size
    this.rounds = rounds
    this.#profile = profile
    this.#onRelease = onRelease
  }

  /** With `--beside`, adds the first contender once more, as that release runs it. */
  withRelease (contenders) {
    return this.#onRelease ? contenders.toSpliced(1, 0, this.#onRelease(contenders[0])) : contenders
  }

  /** Each contender twice, so that neither the order of starting nor one lucky process decides a close race. */
  mirrored (contenders) {
    return this.rounds > 1 ? [...contenders, ...contenders.toReversed()] : contenders
  }

  teardown (cleanup) {
    this.#cleanups.push(cleanup)
  }

  async spawn (file, execPath) {
    const child = new Child(file, execPath)
    this.teardown(() => child.stop())
    await child.ready
    return child
  }

  async server ({ file, execPath, options }, shared) {
    const server = await this.spawn(file, execPath)
    return { server, port: await server.call('start', { publicKey, ...shared, ...options }) }
  }

  /** Starts each contender's server with `options`, and its load, with `sockets` connections. */
  async sides (contenders, { sockets = 0, load = RAW_LOAD, ...options } = {}) {
    const sides = []
    for (const contender of contenders) {
      const [{ server, port }, loadProcess] = await Promise.all([this.server(contender, options), this.spawn(load)])
      const side = new Side(contender, server, loadProcess, port)
      if (sockets > 0) await side.connect(sockets)
      sides.push(side)
    }
    this.#sides.push(...sides)
    return sides
  }

  /**
   * Takes a sample of each side in every round, one side at a time, after a round of `warmUp` that does not count.
   * Gives `{ [side's name]: samples }`, so sides of one name pool theirs. `name` names the profiles.
   */
  async compare (name, sides, sample, warmUp = sample) {
    for (const side of sides) await warmUp(side)
    const profiled = (this.#profile ? sides : []).flatMap((side) =>
      Object.entries(side.profiled ?? {}).map(([part, child]) => [`${name} ${side.name} ${part}`, child])
    )
    for (const [, child] of profiled) await child.call('startProfile')

    const samples = Object.fromEntries(sides.map((side) => [side.name, []]))
    for (let round = 0; round < this.rounds; round++) {
      for (let turn = 0; turn < sides.length; turn++) {
        const side = sides[(round + turn) % sides.length]
        samples[side.name].push(await sample(side))
      }
    }

    for (const [title, child] of profiled) {
      mkdirSync(PROFILES, { recursive: true })
      const path = `${PROFILES}${title.replaceAll(',', '').replace(/\W+/g, '-')}.cpuprofile`
      await child.call('saveProfile', path)
      console.error(`wrote ${path}`)
    }
    return samples
  }

  async play (scenario) {
    try {
      const rows = await scenario(this)
      // A stray message or close may have come after a side's last sample.
      for (const { load } of this.#sides) await load.call('settled')
      return rows
    } finally {
      for (const cleanup of this.#cleanups.reverse()) await cleanup()
    }
  }
}
