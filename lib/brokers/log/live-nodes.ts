/** The other nodes that are alive. */
export class LiveNodes {
  ids = new Set<string>()
  readonly #self: string
  readonly #nodeTimeout: number
  /** Nodes that have said they leave. An older reply from the store may still come, and list them. */
  readonly #left = new Set<string>()
  #era: string | undefined
  #holdUntil = 0

  constructor (self: string, nodeTimeout: number) {
    this.#self = self
    this.#nodeTimeout = nodeTimeout
  }

  /** After an outage the others need a moment to come back too. Until then, a silent node stays listed. */
  hold (): void {
    this.#holdUntil = performance.now() + this.#nodeTimeout
  }

  get isHeld (): boolean {
    return performance.now() < this.#holdUntil
  }

  remove (node: string): void {
    this.ids.delete(node)
    this.#left.add(node)
  }

  update (liveNodes: string[], era: string): void {
    if (era !== (this.#era ?? era)) this.hold()
    this.#era = era
    this.ids = new Set(this.isHeld ? [...this.ids, ...liveNodes] : liveNodes)
    this.ids.delete(this.#self)
    for (const node of this.#left) if (!this.ids.delete(node)) this.#left.delete(node)
  }
}
