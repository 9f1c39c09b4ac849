import diagnostics from 'node:diagnostics_channel'
import type { FastifyRequest } from 'fastify'
import type { Connection } from '../../../types/connections.js'
import type { DiagnosticsEvents } from '../../../types/manager.js'
import type { Failure } from '../../support/failure.js'

function publisher<Name extends keyof DiagnosticsEvents> (name: Name): (event: DiagnosticsEvents[Name]) => void {
  const target = diagnostics.channel(name) // eslint-disable-line layers/names
  return (event) => target.publish(event)
}

const publishConnect = publisher('fastify-ws-auth.connect')
const publishRefusal = publisher('fastify-ws-auth.refusal')
const publishRefresh = publisher('fastify-ws-auth.refresh')
const publishClose = publisher('fastify-ws-auth.close')

/** Peers choose their own close codes, and must not be able to multiply a metric's labels. */
function closeLabel (code: number): string {
  return code < 3000 || code === 4401 || code === 4403 || code === 4429 ? String(code) : 'other'
}

function increment (counts: Record<string, number>, key: string): void {
  counts[key] = (counts[key] ?? 0) + 1
}

/** Counts what happens on a node, and tells the diagnostics channels. */
export class Monitor {
  readonly counts = {
    accepted: 0,
    refused: {} as Record<string, number>,
    refreshed: 0,
    refreshesRefused: 0,
    closed: {} as Record<string, number>,
    messagesSent: 0,
    messagesReceived: 0
  }

  connected (connection: Connection, request: FastifyRequest): void {
    this.counts.accepted++
    publishConnect({ connection, request })
  }

  refused (request: FastifyRequest, { code, statusCode }: Failure): void {
    increment(this.counts.refused, code)
    publishRefusal({ request, code, statusCode })
  }

  refreshed (connection: Connection, failure?: Failure): void {
    this.counts[failure === undefined ? 'refreshed' : 'refreshesRefused']++
    publishRefresh({ connection, code: failure?.code })
  }

  closed (connection: Connection, code: number, reason: string, duration: number): void {
    increment(this.counts.closed, closeLabel(code))
    publishClose({ connection, code, reason, duration })
  }
}
