import type { Readable } from 'node:stream'
import Fastify, { type FastifyPluginAsync } from 'fastify'
import { addChannel, type ChannelCall, type ChannelMethodCall, type ChannelOptions } from 'fastify-ws-auth/channels'
import { type Client, connect, type TypedClient } from 'fastify-ws-auth/client'
import { useChannel } from 'fastify-ws-auth/react'
import { z } from 'zod'
import { typeOf } from './exact.js'

const app = Fastify()
interface Revision { at: Date, by: string, parents: Revision[], undo (): void }
declare const revision: Revision
declare const file: Readable
const helper = (call: ChannelCall<'doc/:id'>) => call.params.id

export const docs = addChannel(app, 'doc/:id', {
  policy: ['member', { check: ({ resource }) => resource.id.startsWith('a') }],
  message: z.object({ text: z.string() }),
  presence: (identity) => ({ name: String(identity.claims.name) }),
  onSubscribe: async (call) => ({ text: call.params.id, since: new Date() }),
  onUnsubscribe (call, { reason }) {
    typeOf(reason).is<'left' | 'disconnected' | 'forbidden' | 'failed'>(true)
    call.others.send({ text: helper(call) })
    // @ts-expect-error: the channel's messages have a text
    call.others.except({ user: 'bob' }).send({ txet: '' })
  },
  methods: {
    edit: {
      args: [z.string(), z.string().transform(Number)],
      policy ({ resource }) {
        typeOf([resource.id, resource[1]] as const).is<readonly [string, number]>(true)
        return true
      },
      async handler (call, text, at) {
        typeOf(call.id).is<string>(true)
        typeOf(call.meta).is<Readonly<Record<string, string>>>(true)
        return text.length + at
      }
    },
    page: { args: [z.number().optional(), z.number().nullish()], handler: (call: ChannelMethodCall) => call.id },
    rename: { args: [{ type: 'string' }], handler (call, title: string) {} },
    history: async (call, limit: number) => [revision].slice(0, limit),
    ask: { args: [z.string()], async * handler (call, question) { yield question.length } },
    async * download () { yield Buffer.alloc(1) },
    read: () => file,
    anything: (call, value) => value
  }
})

addChannel(app, 'typo/:id', {
  // @ts-expect-error: the pattern has no such parameter
  policy: ({ resource }) => resource.di === '1',
  // @ts-expect-error: no such option
  methods: { edit: { polcy: 'admin', handler () {} } }
})

export const blank = addChannel(app, 'doc/new', { policy: 'member', onSubscribe: () => 'blank' })
export const notes = addChannel(app, 'doc/:id/notes', { policy: 'member', onSubscribe: () => [1] })
export const lobby = addChannel(app, 'lobby', { policy: 'member', methods: { wave: () => true } })
type Channels = typeof docs | typeof blank | typeof notes | typeof lobby

// A library with `declaration` must be able to name these types.
export const useLobby = () => useChannel(connect<Channels>('/ws'), 'lobby')
export const openDoc = () => connect<Channels>('/ws').channel('doc/1').with({})
export const openAny = () => connect('/ws').channel('any').with({})

export async function page (id: string, signal: AbortSignal) {
  const client: TypedClient<Channels> = connect<Channels>('/ws')
  const doc = client.channel(`doc/${id}`)
  typeOf(await doc.call('edit', 'text', '1')).is<number>(true)
  const safe = doc.with({ retry: true, timeout: 1, signal, meta: { a: 'b' } })
  typeOf(await safe.call('edit', 'text', '1')).is<number>(true)
  typeOf(await doc.call('rename', 'title')).is<void>(true)
  typeOf((await doc.call('history', 1))[0]!.parents[0]!.at).is<string>(true)
  typeOf(await doc.call('anything', 1)).is<any>(true)
  for await (const item of doc.stream('ask', 'Why?')) typeOf(item).is<number>(true)
  for await (const item of doc.with({ signal }).stream('download')) typeOf(item).is<Uint8Array>(true)
  for await (const item of doc.stream('read')) typeOf(item).is<any>(true)
  doc.on('message', (data) => typeOf(data).is<{ text: string }>(true))
  doc.on('presence', ({ joined }) => typeOf(joined[0]!.info).is<{ name: string }>(true))
  doc.on('subscribed', ({ state, resumed }) => {
    // @ts-expect-error: there is none after resuming
    state.text.trim()
    if (!resumed) typeOf(state).is<{ text: string, since: string }>(true)
  })

  // @ts-expect-error: no such channel
  client.channel('dco/1')
  // @ts-expect-error: no such method
  doc.call('eidt', 'text', '1')
  // @ts-expect-error: the client gives the schema's input
  doc.call('edit', 'text', 1)
  // @ts-expect-error: an argument is missing
  doc.with({ retry: true }).call('edit', 'text')
  // @ts-expect-error: the handler has named the type
  doc.call('rename', 1)
  typeOf(await doc.call('page', 1, undefined)).is<string>(true)
  // @ts-expect-error: it would arrive as null
  doc.call('page', undefined, 1)
  // @ts-expect-error: it gives a stream
  doc.call('ask', 'Why?')
  // @ts-expect-error: it gives no stream
  doc.stream('history', 1)
  // @ts-expect-error: the method is another channel's
  doc.call('wave')
  // @ts-expect-error: JSON has no functions
  ;(await doc.call('history', 1))[0]!.undo()

  client.channel('doc/new').on('subscribed', (event) => event.resumed || typeOf(event.state).is<string>(true))
  client.channel(`doc/${id}/notes`).on('subscribed', (event) => event.resumed || typeOf(event.state).is<number[]>(true))
  typeOf(await client.channel('lobby').call('wave')).is<boolean>(true)

  const view = useChannel(client, id ? `doc/${id}` : null, { reduce: (state, { text }) => ({ ...state, text }) })
  typeOf(view.state).is<{ text: string, since: string } | undefined>(true)
  typeOf(view.members[0]!.info.name).is<string>(true)
  typeOf(await view.with({ retry: true }).call('edit', 'text', '1')).is<number>(true)
  for await (const item of view.stream('ask', 'Why?')) typeOf(item).is<number>(true)
  // @ts-expect-error: no such channel
  useChannel(client, 'lobbby')
  // @ts-expect-error: it must give a state
  useChannel(client, 'doc/1', { reduce: (state, message) => message })
}

// What compiled before `addChannel` had a result.
export const plugin: FastifyPluginAsync = async (app) => addChannel(app, 'news', { policy: 'member' })
declare const loose: ChannelOptions
addChannel(app, 'loose/:id', loose)
addChannel(app, 'loose/:id/more', { policy: 'member', onSubscribe: (call: ChannelCall) => call.params.id })
export function addRoom<Pattern extends string, Schema extends z.ZodString> (pattern: Pattern, schema: Schema) {
  addChannel(app, pattern, {
    policy: ({ resource }) => resource.id === '1',
    methods: {
      who: (call) => call.identity.user,
      say: { args: [schema], handler: (call, text) => call.others.send(text) }
    }
  })
}
export const useNews = <Given extends Client>(client: Given, name: string): string => useChannel(client, name).state

export function untyped (anyClient: any) {
  typeOf(connect('/ws')).is<Client>(true)
  typeOf(null as unknown as ReturnType<typeof connect>).is<Client>(true)
  typeOf(connect('/ws').channel('any').with({ retry: true }).call<number>('any', 1)).is<Promise<number>>(true)
  typeOf(useChannel(anyClient, 'any').call<number>('any')).is<Promise<number>>(true)
  typeOf(useChannel(null, 'any').state).is<any>(true)
  const { state } = useChannel<number, number>(anyClient, 'any', { reduce: (sum, n) => sum + n })
  typeOf(state).is<number | undefined>(true)
}

// With no `args` on any method, there are no schemas to infer.
export const plain = addChannel(app, 'plain/:id', {
  policy: 'member',
  methods: { size: (call, text: string) => call.params.id.length + text.length }
})
typeOf(connect<typeof plain>('/ws').channel('plain/1').call('size', 'a')).is<Promise<number>>(true)
