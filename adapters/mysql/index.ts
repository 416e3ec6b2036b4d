export type { TableAccess } from '../../src/sql/options.js'
export {
  type MysqlDriver,
  type MysqlTracker,
  trackMysql,
  type TrackMysqlOptions,
} from './tracking/track.js'
