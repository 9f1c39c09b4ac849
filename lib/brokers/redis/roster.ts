/** The other nodes that are alive. */
export class Roster {
  nodes = new Set<string>()
  readonly #self: string
  readonly #nodeTimeout: number
  /** Nodes that have said they leave. A reply that is older than their word may still come, and list them. */
  readonly #left = new Set<string>()
  #era: string | undefined
  #holdUntil = 0

  constructor (self: string, nodeTimeout: number) {
    this.#self = self
    this.#nodeTimeout = nodeTimeout
  }

  /** After an outage the others need a moment to come back too. Until then, nobody is struck off. */
  hold (): void {
    this.#holdUntil = performance.now() + this.#nodeTimeout
  }

  get isHeld (): boolean {
    return performance.now() < this.#holdUntil
  }

  strikeOff (node: string): void {
    this.nodes.delete(node)
    this.#left.add(node)
  }

  update (liveNodes: string[], era: string): void {
    if (era !== (this.#era ?? era)) this.hold()
    this.#era = era
    this.nodes = new Set(this.isHeld ? [...this.nodes, ...liveNodes] : liveNodes)
    this.nodes.delete(this.#self)
    for (const node of this.#left) if (!this.nodes.delete(node)) this.#left.delete(node)
  }
}
