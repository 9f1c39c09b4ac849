import { fallback } from '../harness/contenders.js'
import { bundle } from './client-size.js'

const CLIENT = "export * from 'fastify-ws-auth/client'\n"
const FALLBACK = "export * from 'fastify-ws-auth/client/fallback'\n"

const upTo = (bound) => ({ text: `≤ ${bound.toLocaleString('en-US')}`, isMet: ({ value }) => value <= bound })

export default async function fallbackSize () {
  const [client, alone, both] = await Promise.all([CLIENT, FALLBACK, CLIENT + FALLBACK].map(bundle))
  const isOwn = (file) => /\/(client|protocol)\/fallback\b/.test(file)
  if (!alone.files.some(isOwn)) throw new Error('the fallback\'s files have moved')
  return [
    ['added to the client', both.bytes - client.bytes, 'B', upTo(2_000)],
    ['bundled alone', alone.bytes, 'B', upTo(2_000)],
    ['its files in the client\'s own bundle', client.files.filter(isOwn).length, '', upTo(0)]
  ].map(([work, value, unit, target]) =>
    ({ work, unit, samples: { [fallback.name]: [value] }, targets: { [fallback.name]: target }, exact: true })
  )
}
