import type { BrokerValue } from '../../../types/broker.js'
import { decodeRecord, encodeRecord } from './format.js'
import { MAX_REFUSALS, mayBeItsOwnFault } from './refusals.js'
import type { Roster } from './roster.js'
import { reasonOf, unavailable, type Session } from './session.js'
import type { Settings } from './settings.js'

interface Question {
  readonly answers: Map<string, BrokerValue>
  /** The nodes that were alive when Redis took it. */
  asked?: string[]
  timer?: NodeJS.Timeout
  settle (error?: Error): void
}

interface Answer {
  readonly asker: string
  readonly ask: number
  record: string
  refusals: number
}

/** The number of no question. An answer to it says that its node has joined. */
const GREETING = 0

/** Questions leave through the log, in order with messages. Answers go to the asker's own stream, which no other node reads. */
export class Questions {
  readonly #settings: Settings
  readonly #self: string
  readonly #roster: Roster
  readonly #open = new Map<number, Question>()
  readonly #unsent = new Set<Answer>()
  #lastId = 0
  #heardAt = 0
  #session: Session | undefined

  constructor (settings: Settings, self: string, roster: Roster) {
    this.#settings = settings
    this.#self = self
    this.#roster = roster
  }

  /** `write` queues the question under the id that it is given, and resolves once Redis has it. */
  ask (write: (id: number) => Promise<void>): Promise<BrokerValue[]> {
    const id = ++this.#lastId
    return new Promise((resolve, reject) => {
      const writing = write(id)
      const question: Question = {
        answers: new Map(),
        settle: (error) => {
          clearTimeout(question.timer)
          this.#open.delete(id)
          if (error === undefined) resolve([...question.answers.values()])
          else reject(error)
        }
      }
      this.#open.set(id, question)
      writing.then(() => {
        if (!this.#open.has(id)) return
        question.asked = [...this.#roster.nodes]
        this.#heardAt = performance.now()
        this.#watch(question, this.#heardAt + this.#settings.answerTimeout)
        this.#review(question)
      }, question.settle)
    })
  }

  /** Takes in another node's answer. Throws if it cannot be read. */
  receive (record: string): void {
    const { ask, from, value, error } = decodeRecord(record)
    if (typeof ask !== 'number' || typeof from !== 'string') throw new Error('it names no question or no node')
    if (ask === GREETING) return this.#session?.hurry()
    const question = this.#open.get(ask)
    if (question === undefined) return
    if (error !== undefined) return question.settle(unavailable(`node ${from} could not answer`))
    question.answers.set(from, value)
    this.#review(question)
  }

  /** Redis has just said who is alive. */
  reviewAll (): void {
    this.#heardAt = performance.now()
    for (const question of this.#open.values()) this.#review(question)
  }

  /** Runs `work` at once and sends its outcome to the asker. Rejects as `work` does. */
  async answer (asker: string, ask: number, work: () => BrokerValue): Promise<void> {
    const heading = { ask, from: this.#self }
    try {
      this.#send({ asker, ask, refusals: 0, record: encodeRecord({ ...heading, value: await work() }) })
    } catch (error) {
      this.#send({ asker, ask, refusals: 0, record: encodeRecord({ ...heading, error: reasonOf(error) }) })
      throw error
    }
  }

  /** Makes the other nodes pulse now. If Redis lost its data before they knew of this node, they would not wait for it. */
  greetNodes (): void {
    const record = encodeRecord({ ask: GREETING, from: this.#self })
    for (const asker of this.#roster.nodes) this.#send({ asker, ask: GREETING, refusals: 0, record })
  }

  resume (session: Session): void {
    this.#session = session
    for (const answer of this.#unsent) this.#send(answer)
  }

  close (): void {
    for (const question of this.#open.values()) question.settle(unavailable('it is closed'))
  }

  #send (answer: Answer): void {
    this.#unsent.add(answer)
    const session = this.#session
    if (!session?.isOpen) return
    session.run('answer', [answer.record, this.#settings.answerTimeout], answer.asker).then(() => this.#unsent.delete(answer), () => {
      // The next session sends it again. One that Redis never takes would end every session.
      if (!mayBeItsOwnFault(String(session.endReason), answer.record.length) || ++answer.refusals < MAX_REFUSALS) return
      if (answer.refusals > MAX_REFUSALS) this.#unsent.delete(answer)
      else answer.record = encodeRecord({ ask: answer.ask, from: this.#self, error: 'Redis refuses the answer' })
    })
  }

  #awaited ({ asked = [], answers }: Question): string[] {
    return asked.filter((node) => !answers.has(node) && this.#roster.nodes.has(node))
  }

  #review (question: Question): void {
    if (question.asked !== undefined && this.#awaited(question).length === 0) question.settle()
  }

  /** A slow node gets until `deadline`, but a silent Redis only `timeout`. */
  #watch (question: Question, deadline: number): void {
    const { timeout, answerTimeout } = this.#settings
    const now = performance.now()
    const silentAt = this.#heardAt + timeout
    if (now >= silentAt) question.settle(unavailable(`Redis was silent for ${timeout} ms`))
    else if (now >= deadline) question.settle(unavailable(`no answer within ${answerTimeout} ms from node ${this.#awaited(question).join(', ')}`))
    else question.timer = setTimeout(() => this.#watch(question, deadline), Math.min(silentAt, deadline) - now)
  }
}
