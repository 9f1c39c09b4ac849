// A client's position, and the two forms in which it travels: a tag on each message, and a signed checkpoint.
import { createHmac, timingSafeEqual } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { isPosition } from '../protocol/messages.js'

/** Where a node got something from. Its own sends have no mark until they come back from the broker. */
export interface Origin {
  mark: string | undefined
  readonly sender: string
  readonly number: number
}

/** The last number of each sender whose messages a client may have got before the broker had them. */
export type Ahead = ReadonlyArray<readonly [sender: string, number: number]>

/** What a client has got: all up to a mark in the broker's order, and some senders' messages beyond it. */
export interface Position {
  /** Names the history that the mark belongs to. */
  readonly era: string
  readonly mark: string
  readonly ahead: Ahead
}

export function isAhead (ahead: Ahead, { sender, number }: Omit<Origin, 'mark'>): boolean {
  return ahead.some(([known, last]) => known === sender && number <= last)
}

export function hasReceived ({ mark, ahead }: Position, origin: Origin): boolean {
  return (origin.mark !== undefined && origin.mark <= mark) || isAhead(ahead, origin)
}

/** All that either covers. */
function union (one: Position, other: Position): Position {
  const ahead = new Map(one.ahead)
  for (const [sender, number] of other.ahead) ahead.set(sender, Math.max(number, ahead.get(sender) ?? 0))
  const { era, mark } = other.mark > one.mark ? other : one
  return { era, mark, ahead: [...ahead] }
}

const sumOf = (text: string): string => crc32(text).toString(36)

/**
 * A node's position, as each message carries it. `own` is 0 if the broker has all that the node has sent.
 * It needs no signature, since it can only move a signed checkpoint forward. The sum catches damage.
 */
export function writeTag (era: string, mark: string, own: number): string {
  const text = `${era}.${mark}.${own.toString(36)}`
  return `${text}.${sumOf(text)}`
}

const TAG = /^(([\w-]+)\.([a-z\d]+)\.([a-z\d]{1,11}))\.([a-z\d]+)$/i

/** `node` is the one that wrote it. */
function readTag (tag: string, node: string): Position | undefined {
  const [, text, era, mark, own, sum] = TAG.exec(tag) ?? []
  if (text === undefined || sum !== sumOf(text)) return undefined
  const number = parseInt(own!, 36)
  return { era: era!, mark: mark!, ahead: number === 0 ? [] : [[node, number]] }
}

/** A position that a node has signed, with what another node needs to know of the connection that it was for. */
export interface Checkpoint extends Position {
  /** The node that signed it, and wrote the tags that follow it. */
  readonly node: string
  readonly signedAt: number
  /** The connection's id, then those of the connections that it continues. */
  readonly ids: readonly string[]
  /** The names under which its token can be revoked. */
  readonly token: readonly string[]
}

/** What a client has presented, once the signature has held. */
export interface ResumePoint {
  readonly checkpoint: Checkpoint
  readonly signature: string
  /** The checkpoint, moved on by the last tag. */
  readonly position: Position
}

const SIGNATURE_LENGTH = 22

/** After a broker has lost its data the key may change, and clients still hold checkpoints under the old one. */
const KEYS_KEPT = 2

function signatureOf (key: string, body: string, holder: string): string {
  return createHmac('sha256', key).update(`${body}.${holder}`).digest('base64url').slice(0, SIGNATURE_LENGTH)
}

/**
 * Signs and checks checkpoints. `holder` describes who may use one: the user, the groups and so on. It is signed but
 * not sent, so a checkpoint stays small, and fails for anyone who differs in any of it.
 */
export class Signer {
  #keys: string[] = []

  useKey (key: string): void {
    this.#keys = [...new Set([key, ...this.#keys])].slice(0, KEYS_KEPT)
  }

  /** Gives `undefined` until the broker has given a key. */
  sign ({ era, mark, ahead, node, signedAt, ids, token }: Checkpoint, holder: string): string | undefined {
    const [key] = this.#keys
    if (key === undefined) return undefined
    const body = Buffer.from(JSON.stringify([era, mark, ahead, node, signedAt, ids, token])).toString('base64url')
    return `${body}.${signatureOf(key, body, holder)}`
  }

  /** `text` is a checkpoint, alone or with a space and a tag. Nothing is parsed before the signature has held. */
  open (text: unknown, holder: string): ResumePoint | undefined {
    if (!isPosition(text)) return undefined
    const [, body, signature, tag] = /^([\w-]+)\.([\w-]{22})(?: (\S+))?$/.exec(text) ?? []
    if (body === undefined || signature === undefined) return undefined
    const given = Buffer.from(signature)
    if (!this.#keys.some((key) => timingSafeEqual(given, Buffer.from(signatureOf(key, body, holder))))) return undefined

    const [era, mark, ahead, node, signedAt, ids, token] = JSON.parse(Buffer.from(body, 'base64url').toString())
    const checkpoint: Checkpoint = { era, mark, ahead, node, signedAt, ids, token }
    const last = tag === undefined ? checkpoint : readTag(tag, node)
    return last && { checkpoint, signature, position: union(checkpoint, last) }
  }
}
