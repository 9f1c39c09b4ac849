import { createHmac, timingSafeEqual } from 'node:crypto'
import { isPosition } from '../protocol/messages.js'
import { type Position, readTag, union } from './position.js'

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
export interface Claim {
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
 * Signs and checks checkpoints. `holder` describes who may use one: the user, the groups and so on. It is signed but not
 * sent, so a checkpoint stays small, and fails for anyone who differs in any of it.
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
  open (text: unknown, holder: string): Claim | undefined {
    if (!isPosition(text)) return undefined
    const [, body, signature, tag] = /^([\w-]+)\.([\w-]{22})(?: (\S+))?$/.exec(text) ?? []
    if (body === undefined || signature === undefined) return undefined
    if (!this.#keys.some((key) => timingSafeEqual(Buffer.from(signature), Buffer.from(signatureOf(key, body, holder))))) return undefined

    const [era, mark, ahead, node, signedAt, ids, token] = JSON.parse(Buffer.from(body, 'base64url').toString())
    const checkpoint: Checkpoint = { era, mark, ahead, node, signedAt, ids, token }
    const last = tag === undefined ? checkpoint : readTag(tag, node)
    return last && { checkpoint, signature, position: union(checkpoint, last) }
  }
}
