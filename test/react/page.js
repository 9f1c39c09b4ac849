// The page of the hook's tests, which drive it through `controls` and read `seen`.
import { pauseReact, resumeReact, seen } from './spies.js'
import { connect } from 'fastify-ws-auth/client'
import { useChannel } from 'fastify-ws-auth/react'
import {
  createElement as h, Fragment, startTransition, StrictMode, Suspense, useEffect, useLayoutEffect, useState, version
} from 'react'
import { flushSync } from 'react-dom'
import { createRoot } from 'react-dom/client'
import { client as manualsClient, Document } from '../../docs/client.md'

const root = createRoot(document.body.appendChild(document.createElement('main')))
const clients = { first: manualsClient }
const calls = []
let Mode = StrictMode
let loading
let finishLoading

function Caller ({ call }) {
  useEffect(() => { call('where').then((id) => seen.early.push(id), ({ code }) => seen.early.push(code)) }, [call])
  return null
}

/** Shows all that the hook gives. `suspends` makes it wait for `finishLoading` once it has a state. */
function Probe ({ id, client = 'first', suspends, callsEarly }) {
  const [messages, setMessages] = useState([])
  const { status, state, members, error, call } = useChannel(clients[client], `doc/${id}`, {
    onMessage (data) {
      if (data.fails) throw new Error(data.fails)
      seen.heard.push([data, state])
      if (!data.isQuiet) setMessages((messages) => [...messages, data])
    }
  })
  useEffect(() => { seen.effects++ }, [])
  const text = [status, state, members.map(({ info }) => info), messages, error?.code].join('|')
  seen.renders.push({ id, text })
  calls[id] = call
  if (suspends && state !== undefined && loading) throw loading
  return h('p', null, text, callsEarly && h(Caller, { call }))
}

/** Copies each `state` in an effect, and appends the messages to the copy. */
function Copier ({ id }) {
  const [text, setText] = useState()
  const { state } = useChannel(clients.first, `doc/${id}`, {
    onMessage: (data) => setText((text) => `${text}+${data}`)
  })
  useEffect(() => setText(state), [state])
  return h('p', null, text)
}

/** Appends each message to the state, and shows the items of a stream that it has read with `meta`. */
function Folder ({ id }) {
  const [items, setItems] = useState([])
  const view = useChannel(clients.first, `doc/${id}`, { reduce: (state, data) => `${state}+${data}` })
  const withOptions = view.with
  useEffect(() => {
    const controller = new AbortController()
    const stream = withOptions({ signal: controller.signal, meta: { word: 'item' } }).stream('words')
    Array.fromAsync(stream).then(setItems, () => {})
    return () => controller.abort()
  }, [withOptions])
  return h('p', null, `${view.state}|${items}`)
}

/** Waits for an item that never comes, and returns from the stream when it is unmounted. */
function Waiter () {
  const { stream } = useChannel(clients.first, 'doc/1')
  useEffect(() => {
    const items = stream('silence')
    items.next().catch(() => {})
    return () => { items.return() }
  }, [stream])
  return null
}

function Loader () {
  if (loading) throw loading
  return null
}

/** Stops React between the commit that mounts it and that commit's effects. */
function Pauser () {
  useLayoutEffect(() => {
    pauseReact()
    // React runs the effects in the same task unless its time slice of 5 ms is used up.
    for (const start = performance.now(); performance.now() - start < 6;);
  }, [])
  return h('p', null, 'Paused')
}

const components = { Document, Probe, Copier, Folder, Loader, Pauser, Waiter }

function render (children) {
  const elements = children.map(([name, props]) => h(components[name], props))
  root.render(h(Mode, null, h(Suspense, { fallback: h('p', null, 'Suspended') }, ...elements)))
}

globalThis.controls = {
  pauseReact,
  resumeReact,
  version: () => version,
  /** Each child is the name of a component, and its props. */
  show: (...children) => render(children),
  showUrgently: (...children) => flushSync(() => render(children)),
  showInTransition: (...children) => startTransition(() => render(children)),
  leaveStrictMode () { Mode = Fragment },
  startLoading () { loading = new Promise((resolve) => { finishLoading = resolve }) },
  finishLoading () {
    loading = undefined
    finishLoading()
  },
  call: (id, method) => calls[id](method).catch(({ code }) => code),
  addClient (name, token) { clients[name] = connect('/ws', { token: () => token }) },
  collectErrors () { clients.first.on('error', ({ code, cause }) => seen.errors.push([code, cause?.message])) },
  reconnect: () => clients.first.reconnect(),
  refresh: () => clients.first.refresh()
}
