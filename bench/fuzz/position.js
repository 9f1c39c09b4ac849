import { deepStrictEqual, ok } from 'node:assert/strict'
import fc from 'fast-check'
import { Signer, writeTag } from '../../dist/lib/resume/position.js'
import { damage, damaged, soup } from './inputs.js'

const signerWith = (key) => {
  const signer = new Signer()
  signer.useKey(key)
  return signer
}
const [signer, stranger] = ['our key', 'another cluster\'s key'].map(signerWith)

const mark = fc.stringMatching(/^[a-z\d]{1,16}$/)
const checkpoints = fc.record({
  era: fc.constant('era-01'),
  mark,
  ahead: fc.array(fc.tuple(fc.uuid(), fc.nat()), { maxLength: 3 }),
  node: fc.constant('node'),
  signedAt: fc.nat(),
  ids: fc.array(fc.uuid(), { maxLength: 5 }),
  token: fc.constant([])
}, { noNullPrototype: true })
const junk = fc.oneof(fc.jsonValue({ maxDepth: 1 }), soup('.', ' ', 'a'.repeat(22), 'W10', 'x'.repeat(3000)))

/** Only what was signed opens, for its holder alone. No tag takes a position behind its checkpoint. */
export default fc.property(checkpoints, mark, fc.nat(), fc.string(), damage, junk, (
  checkpoint, tagMark, own, holder, edits, other
) => {
  const signed = signer.sign(checkpoint, holder)
  const text = `${signed} ${writeTag('era-01', tagMark, own)}`
  const point = signer.open(text, holder)
  deepStrictEqual(point.checkpoint, checkpoint)
  deepStrictEqual(point.position.mark, [checkpoint.mark, tagMark].sort()[1])
  for (const [sender, number] of own === 0 ? [] : [['node', own]]) {
    ok(point.position.ahead.some((entry) => entry[0] === sender && entry[1] === number))
  }

  const changed = damaged(Buffer.from(text), edits).toString()
  deepStrictEqual(signer.open(changed, holder) !== undefined, changed === text || changed === signed)
  deepStrictEqual([
    signer.open(text, `${holder} `),
    stranger.open(text, holder),
    signer.open(other, holder),
    signer.open(`${signed} x${JSON.stringify(other)}`, holder)
  ], Array(4).fill(undefined))
})
