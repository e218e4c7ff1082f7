//! The ways in which demand may recur. Each gives a minute its *analogs*: the earlier minutes that were like it.

use chrono::Datelike;

use crate::problem::calendar::{Calendar, Day, MINUTES_A_DAY, date_and_time, weekday};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Season {
    /// The clock makes no difference.
    #[default]
    None,
    /// So many minutes apart.
    Every(i64),
    Daily,
    /// Monday to Friday are alike, and so are Saturday and Sunday.
    Workweek,
    Weekly,
    Monthly(MonthDay),
}

/// A day at the start or the end of a month.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum MonthDay {
    First,
    Second,
    Third,
    Last,
    FirstWorking,
    LastWorking,
}

impl Season {
    /// Whether work comes on these two days at the same times.
    pub fn are_alike(self, day: Day, other: Day, calendar: &Calendar) -> bool {
        match self {
            Self::None | Self::Every(_) | Self::Daily => true,
            Self::Workweek => (weekday(day) < 5) == (weekday(other) < 5),
            Self::Weekly => weekday(day) == weekday(other),
            Self::Monthly(month_day) => month_day.is(day, calendar) && month_day.is(other, calendar),
        }
    }
}

impl MonthDay {
    pub const ALL: [Self; 6] =
        [Self::First, Self::Second, Self::Third, Self::Last, Self::FirstWorking, Self::LastWorking];

    /// Those that a day is.
    pub fn all_of(day: Day, calendar: &Calendar) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |month_day| month_day.is(day, calendar))
    }

    pub fn is(self, day: Day, calendar: &Calendar) -> bool {
        let date = date_and_time(day * MINUTES_A_DAY).date();
        let first = day - Day::from(date.day0());
        let last = first + Day::from(date.num_days_in_month()) - 1;
        match self {
            Self::First => day == first,
            Self::Second => day == first + 1,
            Self::Third => day == first + 2,
            Self::Last => day == last,
            Self::FirstWorking => (first..=last).find(|&day| calendar.is_working_day(day)) == Some(day),
            Self::LastWorking => (first..=last).rfind(|&day| calendar.is_working_day(day)) == Some(day),
        }
    }

    pub fn words(self) -> &'static str {
        match self {
            Self::First => "1st of the month",
            Self::Second => "2nd of the month",
            Self::Third => "3rd of the month",
            Self::Last => "Last day of the month",
            Self::FirstWorking => "First working day of the month",
            Self::LastWorking => "Last working day of the month",
        }
    }
}
