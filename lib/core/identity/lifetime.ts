import { errors } from '../../support/errors.js'
import { expectOption } from '../../support/expect.js'
import { type Credential, issuedAtOf } from './credential.js'

/** How far the clocks of issuers and nodes may disagree without a revocation lapsing too soon. */
const CLOCK_DRIFT = 60_000

/** The `maxTokenLifetime` option: no token lasts longer, so a revocation need not either. */
export class TokenLifetime {
  /** After this long, every token that exists now has ended. */
  readonly outlasted: number
  readonly #max: number
  /** The most that any token may have left. */
  readonly #maxLeft: number

  /** `tolerance` is the most that any token is accepted past its `exp`, and `offset` the greatest `issuedAtOffset`. */
  constructor (max: unknown, tolerance: number, offset: number) {
    expectOption(typeof max === 'number' && max >= 1000 && Number.isFinite(max), 'maxTokenLifetime', 'be a number of milliseconds, and at least 1000')
    this.#max = max
    this.#maxLeft = max + tolerance + CLOCK_DRIFT
    // A token that was not dated back passes, once the offset has gone by, for one that was issued that much later.
    this.outlasted = Math.ceil(this.#maxLeft + offset)
  }

  assertWithin (credential: Credential): void {
    const { expiresAt = Infinity, payload: { exp } } = credential
    const issuedAt = issuedAtOf(credential)
    // The time that is left proves nothing: an old token would pass near its end, after its revocation had lapsed.
    if (issuedAt === undefined) throw new errors.FST_WS_AUTH_TOKEN_INVALID('it has no iat claim, which maxTokenLifetime needs')
    const statedEnd = typeof exp === 'number' ? Math.min(exp * 1000, expiresAt) : expiresAt
    if (statedEnd - issuedAt > this.#max || expiresAt - Math.min(issuedAt, Date.now()) > this.#maxLeft) {
      throw new errors.FST_WS_AUTH_TOKEN_INVALID('it lasts longer than maxTokenLifetime')
    }
  }
}
