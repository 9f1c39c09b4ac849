import fc from 'fast-check'
import t from 'tap'
import { Receiver, Sender } from 'ws'
import { BINARY, createFrameReader, PING } from '../../dist/lib/protocol/fallback.js'
import { frame } from './helpers.js'

const SIZES = [0, 1, 125, 126, 127, 255, 256, 65_535, 65_536, 70_000]

const bytesOf = (size) => Buffer.alloc(size, String(size))

const fromWs = (data, opcode, fin = true) => Sender.frame(data, { fin, opcode, mask: false, readOnly: true })

t.test('the reader gives the messages that ws has framed, wherever the bytes are cut', async (t) => {
  const message = fc.array(fc.constantFrom(...SIZES), { minLength: 1, maxLength: 3 })
  const cuts = fc.array(fc.oneof(fc.nat(12), fc.constantFrom(...SIZES)), { maxLength: 40, size: 'max' })
  const { failed, counterexample } = fc.check(fc.property(fc.array(message), cuts, (messages, sizes) => {
    const expected = []
    let bytes = Buffer.concat(messages.flatMap((fragments) => {
      expected.push(...fragments.map(() => [PING, Buffer.from('ping')]))
      expected.push([BINARY, Buffer.concat(fragments.map(bytesOf))])
      return fragments.flatMap((size, nth) => [
        ...fromWs(Buffer.from('ping'), PING),
        ...fromWs(bytesOf(size), nth === 0 ? BINARY : 0, nth === fragments.length - 1)
      ])
    }))
    const read = createFrameReader()
    const frames = [...sizes, Infinity].flatMap((size) => {
      const chunk = bytes.subarray(0, size)
      bytes = bytes.subarray(size)
      return read(chunk)
    })
    return frames.length === expected.length &&
      expected.every(([opcode, payload], nth) => frames[nth][0] === opcode && payload.equals(frames[nth][1]))
  }), { seed: 1, numRuns: 100 })
  t.notOk(failed, JSON.stringify(counterexample))
})

t.test('ws reads a client\'s frame of each size', async (t) => {
  const received = []
  const receiver = new Receiver({ isServer: true }).on('message', (data) => received.push(data))
  for (const size of SIZES) receiver.write(frame(bytesOf(size), BINARY))
  t.ok(received.length === SIZES.length && SIZES.every((size, nth) => bytesOf(size).equals(received[nth])))
})
