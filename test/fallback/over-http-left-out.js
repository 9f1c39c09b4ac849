// What suites.slow.js does not run over the fallback, and why. It fails if a name here is no longer a test's.
const ALWAYS = {
  'they are about a hub with no fallback': [
    'negotiate offers WebSockets with text and nothing else, in both versions',
    'client 8 may skip negotiation, and is declined what the hub lacks',
    'client 11 may skip negotiation, and is declined what the hub lacks'
  ],
  'only guarded routes have the fallback': [
    'on a route with no policy the link is a plain one',
    'on a route with no policy, an attempt with neither a token nor a subprotocol fails and says why'
  ],
  'by design, a change of tenant closes a hub\'s connection over ServerSentEvents or LongPolling': [
    'a move ends a hub\'s stream, its running call and its waiting call, and the connection goes on (JSON)',
    'a move ends a hub\'s stream, its running call and its waiting call, and the connection goes on (MessagePack)',
    'onConnected runs for each tenant, and state under call.connection stays with its own'
  ],
  'it waits for the server to stop listening, which by design comes only after the tunnels have closed': [
    'app.close() closes the database only after the handlers, also of a client that has left'
  ]
}

const WHEN_POLLED = {
  'between two polls no kernel takes a burst': [
    'one message above the cap reaches a healthy reader, and so does a burst that the kernel takes'
  ],
  'a connection that polls has a timer for its poll': [
    'pings are spread over the interval, and connections add no timers'
  ],
  'its clock jumps past the time in which the next poll is due': [
    'a refresh moves the expiry, later or sooner'
  ]
}

const namesIn = (...groups) => groups.flatMap(Object.values).flat()

export const LEFT_OUT = { streamed: namesIn(ALWAYS), polled: namesIn(ALWAYS, WHEN_POLLED) }
