import { connect } from 'fastify-ws-auth/client'
import { useChannel } from 'fastify-ws-auth/react'
import { StrictMode, useEffect, useState, type FormEvent } from 'react'
import { createRoot } from 'react-dom/client'
import type { Channels } from './server.js'

// A STAND-IN for signing in: the address says who you are.
const me = new URLSearchParams(location.search).get('user') ?? 'alice'

const client = connect<Channels>('/ws', {
  async token () {
    const response = await fetch(`/stand-in-token/${encodeURIComponent(me)}`, { method: 'POST' })
    return response.status === 404 ? false : response.text()
  }
})

function Ticket ({ id }: { id: string }) {
  const ticket = useChannel(client, `ticket/${id}`, {
    // The server's state may already have a message that then arrives.
    reduce: (messages, said) => messages.some(({ id }) => id === said.id) ? messages : [...messages, said]
  })
  const [draft, setDraft] = useState('')
  const [sending, setSending] = useState(0)
  const [problems, setProblems] = useState<string[]>([])
  const [suggestion, setSuggestion] = useState('')
  const [asking, setAsking] = useState<AbortController>()
  useEffect(() => () => asking?.abort(), [asking])

  async function say (event: FormEvent) {
    event.preventDefault()
    setDraft('')
    setSending((count) => count + 1)
    await ticket.with({ retry: true }).call('say', draft)
      .catch((error) => setProblems((earlier) => [...earlier, `“${draft}” was not confirmed. ${error.message}`]))
    setSending((count) => count - 1)
  }

  async function suggest () {
    const stop = new AbortController()
    setAsking(stop)
    setSuggestion('')
    try {
      for await (const word of ticket.with({ signal: stop.signal }).stream('suggest')) {
        setSuggestion((text) => text + word)
      }
    } catch {
      setSuggestion((text) => text + (stop.signal.aborted ? '[stopped]' : '[interrupted: ask again]'))
    }
    setAsking(undefined)
  }

  if (ticket.state === undefined) return <p role='alert'>{ticket.error?.message ?? 'Connecting…'}</p>
  return (
    <>
      <h1>Ticket {id}: the printer blinks</h1>
      <p id='members'>Here now: {ticket.members.map(({ user, info }) => `${user} (${info.org})`).sort().join(', ')}</p>
      <ol>
        {ticket.state.map(({ id, from, text }) => <li key={id}><b>{from}</b> {text}</li>)}
      </ol>
      {problems.map((problem, index) => <p key={index} role='alert'>{problem}</p>)}
      <form onSubmit={say}>
        <input aria-label='Message' required value={draft} onChange={(event) => setDraft(event.target.value)} />
        <button>Send as {me}</button>
      </form>
      <p id='status'>{ticket.status === 'subscribed' ? 'Online' : 'Offline'}{sending > 0 && `, sending ${sending}`}</p>
      <aside>
        <h2>Assistant <small>a scripted stand-in, not a language model</small></h2>
        <p id='suggestion'>{suggestion}</p>
        <button onClick={asking ? () => asking.abort() : suggest}>{asking ? 'Stop' : 'Suggest a reply'}</button>
      </aside>
    </>
  )
}

createRoot(document.querySelector('main')!).render(<StrictMode><Ticket id='1' /></StrictMode>)
