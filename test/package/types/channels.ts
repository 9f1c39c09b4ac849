import Fastify from 'fastify'
import { addChannel } from 'fastify-ws-auth/channels'
import { connect } from 'fastify-ws-auth/client'
import { useChannel } from 'fastify-ws-auth/react'
import { z } from 'zod'

const app = Fastify()

addChannel(app, 'org/:org/doc/:id', {
  policy: ({ identity, resource }) => identity.user === resource.id,
  presence: (identity) => ({ name: identity.claims.name }),
  onSubscribe: ({ params }) => [params.org, params.id] satisfies string[],
  around: (call, next) => call.params.id === '' ? undefined : next(),
  methods: {
    edit: {
      args: [z.string(), z.number()],
      handler (call, text, at) {
        call.others.to({ role: 'admin' }).send({ text: text satisfies string, at: at satisfies number })
        // @ts-expect-error: the schema says that it is a string
        text.toFixed()
        // @ts-expect-error: the pattern has no such parameter
        return call.params.page
      }
    },
    members: (call) => call.channel.members()
  }
})

addChannel(app, 'news', { policy: 'authenticated' })
// @ts-expect-error: a policy is required
addChannel(app, 'open', {})
app.wsAuth.within('acme').channel('news').except({ user: 'alice' }).send('hello')

const client = connect('/ws')
const doc = client.channel<{ text: string }, number, { name: string }>('news')
doc.on('subscribed', ({ state }) => state.text satisfies string)
doc.on('presence', ({ joined }) => joined.map(({ info }) => info.name) satisfies string[])
// @ts-expect-error: no such event
doc.on('mesage', () => {})

export const useText = (): string | undefined =>
  useChannel<{ text: string }, number>(client, 'news', { onMessage: (data) => data satisfies number }).state?.text
