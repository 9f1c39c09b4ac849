import type { BrokerValue } from '../../../types/broker.js'
import { decodeRecord, encodeRecord } from './format.js'
import type { LiveNodes } from './live-nodes.js'
import { MAX_REFUSALS, messageOf, type StoreSession, unavailable } from './session.js'
import type { Page, Store } from './store.js'

interface Question {
  readonly answers: Map<string, BrokerValue>
  /** The nodes that were alive when the store took it. */
  asked?: string[]
  timer?: NodeJS.Timeout
  isEnough?: (answer: BrokerValue) => boolean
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

/** Questions leave through the log, in order with messages. Each answer is stored for its asker alone. */
export class Questions {
  /** The last answer that was read. */
  cursor: string
  readonly #store: Store
  readonly #self: string
  readonly #liveNodes: LiveNodes
  readonly #open = new Map<number, Question>()
  readonly #unsent = new Set<Answer>()
  #lastId = 0
  #heardAt = 0
  #session: StoreSession | undefined

  constructor (store: Store, self: string, liveNodes: LiveNodes) {
    this.cursor = store.ids.zero
    this.#store = store
    this.#self = self
    this.#liveNodes = liveNodes
  }

  /** `write` queues the question under the id that it is given, and resolves once the store has it. */
  ask (write: (id: number) => Promise<void>, isEnough?: Question['isEnough']): Promise<BrokerValue[]> {
    const id = ++this.#lastId
    return new Promise((resolve, reject) => {
      const writing = write(id)
      const question: Question = {
        answers: new Map(),
        isEnough,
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
        question.asked = [...this.#liveNodes.ids]
        this.#heardAt = performance.now()
        this.#watch(question, this.#heardAt + this.#store.settings.answerTimeout)
        this.#review(question)
      }, question.settle)
    })
  }

  /** Takes in other nodes' answers. One that is read twice does no harm. */
  receive (answers: Page['answers'], onUnreadable: (id: string, reason: string) => void): void {
    for (const { id, record } of answers) {
      this.cursor = id
      try {
        this.#takeAnswer(record)
      } catch (error) {
        onUnreadable(id, messageOf(error))
      }
    }
  }

  #takeAnswer (record: string): void {
    const { ask, from, value, error } = decodeRecord(record)
    if (typeof ask !== 'number' || typeof from !== 'string') throw new Error('it names no question or no node')
    if (ask === GREETING) return this.#session?.hurry()
    const question = this.#open.get(ask)
    if (question === undefined) return
    if (error !== undefined) return question.settle(unavailable(`node ${from} could not answer`))
    question.answers.set(from, value)
    if (question.isEnough?.(value)) question.settle()
    else this.#review(question)
  }

  /** The store has just said who is alive. */
  reviewAll (): void {
    this.#heardAt = performance.now()
    for (const question of this.#open.values()) this.#review(question)
  }

  /** Runs `work` at once and sends its outcome to the asker. Rejects as `work` does. */
  async answer (asker: string, ask: number, work: () => BrokerValue): Promise<void> {
    try {
      this.#reply(asker, ask, { value: await work() })
    } catch (error) {
      this.#reply(asker, ask, { error: messageOf(error) })
      throw error
    }
  }

  /** Makes the other nodes pulse now. They would not wait for this one if the store lost its data before then. */
  greetNodes (): void {
    for (const node of this.#liveNodes.ids) this.#reply(node, GREETING, {})
  }

  resume (session: StoreSession): void {
    this.#session = session
    for (const answer of this.#unsent) this.#send(answer)
  }

  close (): void {
    for (const question of this.#open.values()) question.settle(unavailable('it is closed'))
  }

  #reply (asker: string, ask: number, outcome: object): void {
    this.#send({ asker, ask, refusals: 0, record: encodeRecord({ ask, from: this.#self, ...outcome }) })
  }

  #send (answer: Answer): void {
    this.#unsent.add(answer)
    const session = this.#session
    if (!session?.isOpen) return
    const { asker, ask, record } = answer
    session.call((store) => store.answer(asker, record)).then(() => this.#unsent.delete(answer), () => {
      // The next session sends it again. One that the store never takes would end every session.
      const mayBeRefused = this.#store.mayBeCausedByWrite(String(session.endReason), record.length)
      if (!mayBeRefused || ++answer.refusals < MAX_REFUSALS) return
      if (answer.refusals > MAX_REFUSALS) this.#unsent.delete(answer)
      else answer.record = encodeRecord({ ask, from: this.#self, error: `${this.#store.name} refuses the answer` })
    })
  }

  #awaited ({ asked = [], answers }: Question): string[] {
    return asked.filter((node) => !answers.has(node) && this.#liveNodes.ids.has(node))
  }

  #review (question: Question): void {
    if (question.asked !== undefined && this.#awaited(question).length === 0) question.settle()
  }

  /** A slow node gets until `deadline`, but a silent store only `timeout`. */
  #watch (question: Question, deadline: number): void {
    const { timeout, answerTimeout } = this.#store.settings
    const now = performance.now()
    const silentAt = this.#heardAt + timeout
    if (now >= silentAt) return question.settle(unavailable(`${this.#store.name} was silent for ${timeout} ms`))
    if (now >= deadline) {
      const nodes = this.#awaited(question).join(', ')
      return question.settle(unavailable(`no answer within ${answerTimeout} ms from node ${nodes}`))
    }
    question.timer = setTimeout(() => this.#watch(question, deadline), Math.min(silentAt, deadline) - now)
  }
}
