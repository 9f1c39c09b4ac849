import Fastify from 'fastify'
import * as v from 'valibot'
import { z } from 'zod'
import { addHub, type HubMethod, type HubOptions } from 'fastify-ws-auth/hub'

interface Events {
  Alert (text: string): void
  Confirm (question: string): boolean
}

interface Methods {
  length (text: string): number
  count (n: number): AsyncIterable<number>
  sum (numbers: AsyncIterable<number>): number
}

const app = Fastify()

const typed = addHub<Events, Methods>(app, '/typed', {
  methods: {
    length: {
      policy: 'admin',
      handler: async (call, text) => await call.caller.invoke('Confirm', text) ? text.length : 0
    },
    async * count (_call, n) { yield n },
    // @ts-expect-error the result is a number
    sum: () => 'many'
  }
})
typed.all().except({ user: 'bob' }).send('Alert', 'disk full')
// @ts-expect-error no such event
typed.all().send('Alarm', 'disk full')
// @ts-expect-error the text is a string
typed.to({ role: 'admin' }).send('Alert', 1)
// @ts-expect-error the result is a boolean
export const answer: string = await typed.client('id').invoke('Confirm', 'sure?')

// @ts-expect-error methods are missing
addHub<Events, Methods>(app, '/partial', { methods: { length: () => 0 } })

addHub(app, '/untyped', {
  methods: {
    echo: (_call, text) => text,
    shout: { handler: (call, text: string) => call.caller.send('Anything', text, call.identity.user) },
    // @ts-expect-error `call` is typed all the same
    broken: (call) => call.identiti
  }
}).all().send('Anything', 1, 2)

addHub(app, '/inferred', {
  around: (call, next) => call.method === 'plain' ? call.args.length : next(),
  methods: {
    plain: (call, anything) => call.caller.send('Anything', anything.at.all),
    mixed: {
      args: [z.string().transform(Number), v.object({ on: v.boolean() }), { type: 'string' }],
      handler: (call, count, { on }, text: 'a' | 'b') => [
        count.toFixed(), on satisfies boolean, text, call.identity.user
      ]
    },
    // @ts-expect-error the argument is a string
    wrong: { args: [z.string()], handler: (_call, text) => text.toFixed() },
    upload: {
      args: [z.number()],
      streams: [z.number()],
      async handler (_call, start, numbers: AsyncIterable<number>) { for await (const n of numbers) start += n }
    },
    unchecked: { policy: 'admin', handler: (_call, first, second) => first.a + second.b },
    // @ts-expect-error no such option
    misspelt: { polcy: 'admin', handler: () => {} }
  }
})

const apart: HubMethod = { args: [{ type: 'string' }], handler: (_call, text: string) => text }
const options: HubOptions = { methods: { apart, echo: (_call, text) => text } }
addHub(app, '/apart', options)
addHub<Events>(app, '/events', {
  methods: { apart, ask: { args: [z.string()], handler: (call, text) => call.caller.invoke('Confirm', text) } }
})
